"""What is expected of a source's continuum before a survey has taught anything.

Wavelengths are in the source's frame, in Å. A continuum is described at nodes through the forest,
and by its mean in a few bands redward of Lyman-α, where no forest hides it.
"""

from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats
from mfinv.sky import LYMAN_ALPHA

NODE_STEP = 0.5
# The edges part quasars' emission lines and galaxies' absorption lines from the rest.
BAND_EDGES = np.array([1218.0, 1230, 1252, 1270, 1295, 1312, 1342, 1380, 1420, 1510, 1580, 1700])
REDDEST = float(BAND_EDGES[-1])

# Centre, Gaussian σ and equivalent width: the model of BOSS quasars by Ross et al. (2013), as
# simqso tabulates it, at an absolute magnitude of −26.
_LINES = np.array(
    [
        (985.5, 9.0, 6.6),  # C III, N III
        (1033.7, 6.5, 8.9),  # Lyβ, O VI
        (1069.1, 14.8, 7.9),  # Ar I, Fe II
        (1122.0, 9.8, 4.2),  # Fe III
        (1174.8, 10.8, 4.0),  # C III*
        (1216.3, 4.2, 13.7),  # Lyα, narrow
        (1216.8, 13.8, 56.2),  # Lyα, broad
        (1239.3, 8.7, 13.4),  # N V
        (1261.7, 8.9, 7.3),  # Si II
        (1304.3, 9.2, 3.8),  # O I
        (1338.4, 11.1, 3.1),  # C II
        (1398.5, 13.7, 12.9),  # Si IV, O IV]
        (1546.6, 5.8, 9.3),  # C IV, narrow
        (1547.4, 21.0, 46.2),  # C IV, broad
        (1636.2, 8.5, 5.8),  # He II
        (1666.7, 12.9, 6.6),  # O III]
    ]
)
_POWER = -1.5  # of the flux per unit wavelength

# How sources differ, as an rms. These only start the fit, and steady it when sources are few.
_TILT = 0.7  # in the power
_ALL_LINES, _EACH_LINE = 0.35, 0.25  # of their strength
_BREAK = 0.08  # between the forest and the red side
_RIPPLES = ((60.0, 0.03), (10.0, 0.015))  # (length in Å, rms)
_N_TERMS = 7  # through the forest

# The forest's power in km/s at redshift 2.4, and the power of 1 + redshift by which it grows.
_FOREST_POWER, _GROWTH = 25.0, 4.0


@dataclass(frozen=True, eq=False)
class Template:
    """A quasar's typical continuum, and the terms by which sources differ from it.

    A source's terms are the amplitudes of the columns of ``basis``, then its bands, all relative to
    the template.
    """

    nodes: Floats
    shape: Floats  # at the nodes
    bands: Floats
    basis: Floats  # (nodes, forest terms)
    mean: Floats  # the terms of the template itself
    covariance: Floats

    @classmethod
    def over(cls, start: float, end: float) -> "Template":
        """For a forest between these wavelengths."""
        nodes = start + NODE_STEP * np.arange(int((end - start) / NODE_STEP) + 2)
        n = len(nodes)
        within = np.linspace(BAND_EDGES[:-1], BAND_EDGES[1:], 50)
        lines = np.vstack([_lines(nodes), _lines(within).mean(axis=0)])
        rest = np.append(nodes, within.mean(axis=0))
        shape = (1 + lines.sum(axis=1)) * (rest / 1280) ** _POWER
        covariance = _covariance(rest, lines / (1 + lines.sum(axis=1, keepdims=True)), n)
        # The large constant makes the first term the amplitude.
        basis = np.linalg.eigh(covariance[:n, :n] + 1e3)[1][:, : -_N_TERMS - 1 : -1] * np.sqrt(n)
        to_terms = np.zeros((basis.shape[1] + len(rest) - n, len(rest)))
        to_terms[: basis.shape[1], :n] = basis.T / n
        to_terms[basis.shape[1] :, n:] = np.eye(len(rest) - n)
        covariance = to_terms @ covariance @ to_terms.T + 1e-6 * np.eye(len(to_terms))
        return cls(nodes, shape[:n], shape[n:], basis, to_terms.sum(axis=1), covariance)


def quasar_spectrum(rest: Floats) -> tuple[Floats, Floats]:
    """A typical quasar's continuum, and the covariance of its logarithm among quasars."""
    lines = _lines(rest)
    total = 1 + lines.sum(axis=1)
    n_blue = int((rest < BAND_EDGES[0]).sum())
    return total * (rest / 1280) ** _POWER, _covariance(rest, lines / total[:, None], n_blue)


def forest_power(wavelength: Floats) -> Floats:
    """The forest's usual power on large scales, in km/s, at observed wavelengths."""
    return np.asarray(_FOREST_POWER * (wavelength / (3.4 * LYMAN_ALPHA)) ** _GROWTH)


def _lines(rest: Floats) -> Floats:
    """Each line's height over the power law, along a last axis."""
    centre, sigma, width = _LINES.T
    profile = np.exp(-(((rest[..., None] - centre) / sigma) ** 2) / 2)
    return np.asarray(profile * width / (sigma * np.sqrt(2 * np.pi)))


def _covariance(rest: Floats, lines: Floats, n_nodes: int) -> Floats:
    modes = np.column_stack(
        [
            _TILT * np.log(rest / rest[:n_nodes].mean()),
            _BREAK * (np.arange(len(rest)) >= n_nodes),
            _ALL_LINES * lines.sum(axis=1),
            _EACH_LINE * lines,
        ]
    )
    apart = rest[:, None] - rest
    ripples = sum(rms**2 * np.exp(-((apart / length) ** 2) / 2) for length, rms in _RIPPLES)
    return np.asarray(modes @ modes.T + ripples)
