"""The part of a large survey from which a few parameters can be learned well enough."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from mfinv.inference import is_replicated, share_out
from mfinv.lines import Lines
from mfinv.noise import Noise, is_divisible
from mfinv.parallel import ALONE, Team
from mfinv.priors import DENSITY, Accuracy, Prior
from mfinv.survey import Survey, in_order, joined, take

# A product with S then takes a few hundredths of a second, and the noise is learned to 0.2%.
_MOST_PIXELS, _MOST_PAIRS = 200_000, 600_000
# A huge survey can afford more, at a hundredth of the pairs of its own fit.
_PAIRS_A_SIGHTLINE = 10
_LONG_PIXELS, _KEPT_SHARE = 20_000, 0.8
_FEWEST_SIGHTLINES = 32
_CENTRES_TRIED = 500


def part_to_learn_from(
    survey: Survey, prior: Any, noise: Noise | None, team: Team
) -> tuple[Survey, Team]:
    """The data, and the ranks that hold them between them: ``ALONE`` if each holds them all.

    Parameters that no spread holds near their first values are learned from the whole survey.
    """
    holders = ALONE if team.size == 1 or is_replicated(survey, team) else team
    if prior.spreads and is_divisible(noise):
        return _crowded_part(survey, prior, holders), ALONE
    if team.size > 1 and holders.sum(survey.n_pixels) > _MOST_PIXELS:
        return share_out(survey, team), team
    return survey if holders.size == 1 else _gathered(survey, team), ALONE


def _gathered(part: Survey, team: Team) -> Survey:
    whole = joined(team.gather(part))
    return take(whole, in_order(whole.xy))


def _crowded_part(survey: Survey, prior: Prior, team: Team) -> Survey:
    """The sightlines round the most crowded spot, as many as are cheap; the same on every rank.

    Close pairs are what tell the field from the noise, so a compact part beats a scattered one.
    """
    xy, lengths = (np.concatenate(team.gather(a)) for a in (survey.xy, np.diff(survey.offsets)))
    order = in_order(xy)  # so that nothing depends on how ranks hold the survey
    positions, lengths = Lines(xy[order], [0.0], survey.frame).positions, lengths[order]
    reach = prior.reach(Accuracy(1e-3), (DENSITY,))
    n = min(max(int(_MOST_PIXELS / lengths.mean()), _FEWEST_SIGHTLINES), len(xy))
    tree, centres = cKDTree(positions), positions[:: max(1, len(xy) // _CENTRES_TRIED)]
    while True:
        centre = centres[tree.query(centres, [min(n, 1000)])[0].argmin()]
        nearest = np.atleast_1d(tree.query(centre, n)[1])
        some = nearest[:: max(1, n // _CENTRES_TRIED)]
        n_near = cKDTree(positions[nearest]).query_ball_point(
            positions[some], reach, return_length=True
        )
        if n * n_near.mean() <= max(_MOST_PAIRS, _PAIRS_A_SIGHTLINE * len(xy)):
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
