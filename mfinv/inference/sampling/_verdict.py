"""Whether the chains agree, judged by ArviZ's diagnostics (Vehtari et al. 2021)."""

import math
from dataclasses import dataclass

import numpy as np

from mfinv._support import storable
from mfinv.inference.sampling import _thresholds as thresholds
from mfinv.inference.sampling._run import Run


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
    """Fields must be worth ``n_effective`` draws, and chains must agree on everything."""
    from arviz_stats.base import array_stats  # slow to load

    effort = f"{len(run.chains)} chains of {run.n_steps:,} steps"
    remedy = "so its errors may be too small: raise max_steps (in a command, --chain-steps)"
    if len(run.draws) < thresholds.FEWEST_JUDGED:
        return Verdict(False, f"sampling has not converged: {effort} are too few, {remedy}")
    names, probes = np.array(run.probe_names), np.transpose(run.probes, (2, 1, 0))
    varies = np.ptp(probes, axis=(1, 2)) > 0  # a prior may leave no freedom somewhere
    diagnoses, fewest = [], math.inf
    faults: list[str] = []
    for name in dict.fromkeys(names[varies].tolist()):
        own = probes[varies & (names == name)]
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat = np.nan_to_num(array_stats.rhat(own), nan=np.inf, posinf=np.inf)
            worth = float(np.median(np.nan_to_num(array_stats.ess(own))))
        found = Diagnosis(name, worth, float(np.median(rhat)), float(rhat.max()))
        diagnoses.append(found)
        is_field = len(own) > 1
        if found.worst_rhat > thresholds.WORST_RHAT or (
            is_field and found.rhat > thresholds.TYPICAL_RHAT
        ):
            faults.insert(0, f"disagree on {name} (R-hat up to {found.worst_rhat:.2f})")
        elif is_field and worth < n_effective:
            faults.append(f"are worth only {worth:.0f} independent draws of {name}")
        fewest = min(fewest, worth) if is_field else fewest
    message = f"converged in {effort}"
    if faults:
        message = f"sampling has not converged: {effort} {' and '.join(faults[:2])}, {remedy}"
    elif fewest < math.inf:
        message += f", worth {fewest:.0f} independent draws"
    return Verdict(not faults, message, tuple(diagnoses))
