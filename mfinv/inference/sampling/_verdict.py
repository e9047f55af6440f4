"""Whether the chains agree, judged by ArviZ's diagnostics (Vehtari et al. 2021)."""

from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, storable
from mfinv.errors import option
from mfinv.inference.sampling._chains import FEWEST_JUDGED, Run

TYPICAL_RHAT, WORST_RHAT = 1.05, 1.25


@storable
@dataclass(frozen=True)
class Diagnosis:
    """How well the chains have explored one field or parameter.

    Attributes
    ----------
    name : str
    n_effective : float
        How many independent draws they are worth, at a typical place.
    rhat, worst_rhat : float
        The scatter of all draws over that within half a chain, at a typical place and at the
        worst. It falls to 1 as they converge.
    """

    name: str
    n_effective: float
    rhat: float
    worst_rhat: float


@storable
@dataclass(frozen=True)
class Verdict:
    """How sampling ended."""

    converged: bool
    message: str
    diagnoses: tuple[Diagnosis, ...] = ()


def judge(run: Run, n_effective: int) -> Verdict:
    """Fields must be worth ``n_effective`` draws, and chains must agree on everything.

    The message names everything that fails. Disagreement comes first, from the highest R-hat down,
    and then the fields that are worth too few draws, from the fewest up.
    """
    effort = f"{len(run.chains)} chains of {run.n_steps:,} steps"
    limit = option("chain_steps")
    if limit == "chain_steps":  # in Python, where two functions name it differently
        limit = "max_steps (chain_steps in make_map)"
    remedy = f"so its errors may be too small: raise {limit}"
    if len(run.draws) < FEWEST_JUDGED:
        return Verdict(False, f"sampling has not converged: {effort} are too few, {remedy}")
    names = np.array(run.probe_names)
    probes = np.transpose(run.probes, (2, 1, 0))
    varies = np.ptp(probes, axis=(1, 2)) > 0  # a prior may leave no freedom somewhere
    diagnoses, fields, disputed, scarce = [], [], [], []
    for name in dict.fromkeys(names[varies].tolist()):
        own = probes[varies & (names == name)]
        found = _diagnose(name, own)
        diagnoses.append(found)
        is_field = len(own) > 1
        if is_field:
            fields.append(found)
        if found.worst_rhat > WORST_RHAT or (is_field and found.rhat > TYPICAL_RHAT):
            disputed.append(found)
        elif is_field and found.n_effective < n_effective:
            scarce.append(found)

    faults = []
    if disputed:
        disputed.sort(key=lambda found: -found.worst_rhat)
        items = (f"{found.name} (R-hat up to {found.worst_rhat:.2f})" for found in disputed)
        faults.append(f"disagree on {', '.join(items)}")
    if scarce:
        scarce.sort(key=lambda found: found.n_effective)
        items = (f"{int(found.n_effective)} independent draws of {found.name}" for found in scarce)
        faults.append(f"are worth only {', '.join(items)}")
    message = f"converged in {effort}"
    if faults:
        message = f"sampling has not converged: {effort} {' and '.join(faults)}, {remedy}"
    elif fields:
        message += f", worth {min(found.n_effective for found in fields):.0f} independent draws"
    return Verdict(not faults, message, tuple(diagnoses))


def _diagnose(name: str, probes: Floats) -> Diagnosis:
    """From probes of shape ``(n_places, n_chains, n_draws)``."""
    from arviz_stats.base import array_stats  # slow to load

    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.nan_to_num(array_stats.rhat(probes), nan=np.inf, posinf=np.inf)
        n_effective = np.nan_to_num(array_stats.ess(probes))
    return Diagnosis(name, float(np.median(n_effective)), float(np.median(rhat)), float(rhat.max()))
