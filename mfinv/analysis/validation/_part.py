"""The data from which a prior is learned: a crowded part of a survey, and its long waves."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pylops import LinearOperator, MatrixMult
from scipy import sparse
from scipy.spatial import cKDTree

from mfinv._support import Floats, Ints, offsets_of
from mfinv.inference import is_replicated, share_out
from mfinv.lines import Lines
from mfinv.models import AnyModel, Instrument, Linear
from mfinv.noise import ContinuumNoise, Noise, is_divisible, parts_of, sum_of
from mfinv.operators import LineTerms
from mfinv.parallel import ALONE, Team
from mfinv.priors import DENSITY, Accuracy, Prior
from mfinv.survey import Overview, Survey, in_order, joined, pixel_spacing, take

# A product with S then takes a few hundredths of a second, and the noise is learned to 0.2%.
_MOST_PIXELS, _MOST_PAIRS = 200_000, 600_000
# A huge survey can afford more, at a hundredth of the pairs of its own fit.
_PAIRS_A_SIGHTLINE = 10
_LONG_PIXELS, _KEPT_SHARE = 20_000, 0.8
_FEWEST_SIGHTLINES = 32
_CENTRES_TRIED = 500

# The widths of bins. A map shows no waves shorter than about four separations of its sightlines,
# which is two such bins, and a spectrograph leaves most of the power of those.
_SEPARATIONS = _RESOLUTION_ELEMENTS = 2
_NARROWEST, _WIDEST = 5.0, 30.0  # h⁻¹ Mpc: a forest of DESI is only ten times the second
_FEWEST_BINS = 8  # on a typical sightline
_FULL_ENOUGH = 0.7  # an emptier bin keeps short waves that the model takes as averaged away


def part_to_learn_from(
    survey: Survey, prior: Any, noise: Noise | None, team: Team
) -> tuple[Survey, Team, float]:
    """The data, the ranks that hold them between them, and the width of bins that suits them.

    The ranks are ``ALONE`` if each holds them all. Parameters that no spread holds near their first
    values are learned from every pixel of the whole survey, and the width is then 0.
    """
    holders = ALONE if team.size == 1 or is_replicated(survey, team) else team
    if prior.spreads:
        whole = Overview.of(survey, holders)
        longest = float(np.median(whole.ends[:, 3] - whole.ends[:, 2])) / _FEWEST_BINS
        width = max(min(_SEPARATIONS * whole.separation, _WIDEST, longest), _NARROWEST)
        if is_divisible(noise):  # wider bins cost less, so more of them can be afforded
            survey = crowded_part(survey, prior, holders, width / _NARROWEST)
        return survey, ALONE, width
    if team.size > 1 and holders.sum(survey.n_pixels) > _MOST_PIXELS:
        return share_out(survey, team), team, 0.0
    return survey if holders.size == 1 else _gathered(survey, team), ALONE, 0.0


def _gathered(part: Survey, team: Team) -> Survey:
    whole = joined(team.gather(part))
    return take(whole, in_order(whole.xy))


def crowded_part(survey: Survey, prior: Prior, team: Team, budget: float = 1.0) -> Survey:
    """The sightlines round the most crowded spot, as many as are cheap; the same on every rank.

    Close pairs are what tell the field from the noise, so a compact part beats a scattered one.
    ``budget`` is a factor on the pixels and the pairs that are allowed.
    """
    xy, lengths = (np.concatenate(team.gather(a)) for a in (survey.xy, np.diff(survey.offsets)))
    order = in_order(xy)  # so that nothing depends on how ranks hold the survey
    positions, lengths = Lines(xy[order], [0.0], survey.frame).positions, lengths[order]
    reach = prior.reach(Accuracy(1e-3), (DENSITY,))
    n = min(max(int(budget * _MOST_PIXELS / lengths.mean()), _FEWEST_SIGHTLINES), len(xy))
    tree, centres = cKDTree(positions), positions[:: max(1, len(xy) // _CENTRES_TRIED)]
    while True:
        centre = centres[tree.query(centres, [min(n, 1000)])[0].argmin()]
        nearest = np.atleast_1d(tree.query(centre, n)[1])
        some = nearest[:: max(1, n // _CENTRES_TRIED)]
        n_near = cKDTree(positions[nearest]).query_ball_point(
            positions[some], reach, return_length=True
        )
        if n * n_near.mean() <= max(budget * _MOST_PAIRS, _PAIRS_A_SIGHTLINE * len(xy)):
            break
        n = int(0.85 * n)
    if n == len(xy) and team.size == 1:
        return _fullest_stretch(survey)
    first = sum(team.gather(survey.n_sightlines)[: team.rank])
    own = np.flatnonzero(np.isin(first + np.arange(survey.n_sightlines), order[nearest]))
    return _fullest_stretch(_gathered(take(survey, own), team))


def _fullest_stretch(survey: Survey) -> Survey:
    """A long survey without its thin ends, which cost as much as the rest and tell little."""
    z, n = np.sort(survey.z), int(_KEPT_SHARE * survey.n_pixels)
    first = int(np.argmin(z[n:] - z[: len(z) - n]))
    is_long = survey.n_pixels > _LONG_PIXELS and z[first + n] - z[first] < 2 / 3 * np.ptp(z)
    return survey.where((survey.z >= z[first]) & (survey.z <= z[first + n])) if is_long else survey


@dataclass(frozen=True, eq=False)
class LongWaves:
    """The data, the model and the noise of a fit to bins of one ``width``, or to pixels if 0."""

    survey: Survey
    model: AnyModel
    noise: Noise | None
    width: float = 0.0


def long_waves(survey: Survey, model: AnyModel, noise: Noise | None, wanted: float) -> LongWaves:
    """The same fit to bins about as wide as ``wanted``, or wider if the resolution is poor.

    Pixels stay as they are if they are wide, scattered or exact, or if the model is not linear.
    """
    unchanged = LongWaves(survey, model, noise)
    spacing = pixel_spacing(survey)
    if not isinstance(model, Linear) or not spacing or not survey.sigma.all():
        return unchanged
    instrument = model.instrument or Instrument()
    wanted = max(wanted, _RESOLUTION_ELEMENTS * instrument.fwhm / survey.kms_per_mpc)
    width = spacing * round(wanted / spacing)
    if width < 2 * spacing:
        return unchanged
    averaging, line, z = _bins(survey, spacing, width)
    if averaging.nnz < survey.n_pixels / 2:
        return unchanged
    # Every sightline keeps a row, so that arrays of one value a sightline still fit.
    binned = dataclasses.replace(
        survey,
        offsets=offsets_of(np.bincount(line, minlength=survey.n_sightlines)),
        z=z,
        values=averaging @ survey.values,
        sigma=np.sqrt(averaging.power(2) @ np.square(survey.sigma)),
    ).with_values()
    # Pixels that touch make a wide one exactly. Any others add their own width to its variance.
    bin_kms, spacing_kms = width * survey.kms_per_mpc, spacing * survey.kms_per_mpc
    excess = max(instrument.pixel_width**2 - spacing_kms**2, 0.0)
    wide = Instrument(instrument.fwhm, math.sqrt(bin_kms**2 + excess))
    parts = [_averaged(part, survey, averaging) for part in parts_of(noise)]
    return LongWaves(binned, Linear(wide), sum_of(parts), width)


def _bins(survey: Survey, spacing: float, width: float) -> tuple[sparse.csr_array, Ints, Floats]:
    """The matrix that averages pixels into nearly full bins, and each bin's sightline and z.

    All sightlines share their bins' edges, so that the bins are a lattice and need no other.
    """
    line = survey.sightline
    origin = survey.z.min() - spacing / 2
    place = np.floor((survey.z - origin) / width)
    starts = np.flatnonzero(np.append(True, (np.diff(place) != 0) | (np.diff(line) != 0)))
    bounds = np.append(starts, survey.n_pixels)
    counts = np.diff(bounds)
    entries = np.repeat(1 / counts, counts), np.arange(survey.n_pixels), bounds
    averaging = sparse.csr_array(entries, shape=(len(starts), survey.n_pixels))
    # Sightlines may have pixels of different widths, so each is judged by its own fullest bin.
    fullest = np.zeros(survey.n_sightlines)
    np.maximum.at(fullest, line[starts], counts)
    is_full = counts >= _FULL_ENOUGH * np.minimum(fullest[line[starts]], width / spacing)
    kept = starts[is_full]
    return averaging[is_full], line[kept], origin + width * (place[kept] + 0.5)


def _averaged(noise: Noise, pixels: Survey, averaging: sparse.csr_array) -> Noise:
    """The noise of the bins."""
    if isinstance(noise, ContinuumNoise):  # the averages of a polynomial are one too
        return noise
    covariance, terms = noise.covariance(pixels), noise.line_terms(pixels)
    if covariance is None and terms is None:
        return noise
    return _AveragedNoise(covariance, terms, averaging)


@dataclass(frozen=True, eq=False)
class _AveragedNoise(Noise):
    of_pixels: LinearOperator | None
    terms: LineTerms | None
    averaging: sparse.csr_array

    def covariance(self, survey: Survey) -> LinearOperator | None:
        if self.of_pixels is None:
            return None
        average = MatrixMult(self.averaging)
        return average @ self.of_pixels @ average.T

    def line_terms(self, survey: Survey) -> LineTerms | None:
        if self.terms is None:
            return None
        return LineTerms(survey.offsets, self.terms.shapes @ self.averaging.T)
