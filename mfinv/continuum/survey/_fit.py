"""Fit the continua of a whole survey, and divide them out.

A pixel's flux is ``continuum × mean flux × calibration × (1 + δ)``, plus noise. Each round of the
fit updates three things in turn: the mean shape in the sources' frame, each source's own terms, and
the calibration, which depends on the observed wavelength.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from mfinv._support import Bools, Floats, Ints, Progress, offsets_of, row_of_each
from mfinv.continuum._troughs import Trough, find_troughs, transmission_of, without_wings
from mfinv.continuum.survey._forest import Forest, sums_by
from mfinv.continuum.survey._noise import NoiseCheck
from mfinv.continuum.survey._stack import (
    chance_of_neighbours,
    neighbour_correlation,
    significant_part,
)
from mfinv.continuum.survey._template import NODE_STEP, Template, forest_power
from mfinv.continuum.survey._terms import Terms
from mfinv.parallel import ALONE, Team
from mfinv.sky import LYMAN_ALPHA, SPEED_OF_LIGHT

_QUORUM = 6.0  # a stack needs more than this many sources of equal weight
_STEPS = (2, 3, 3, 3, 3)  # of learning the population, in each round
_BIN = 1e-4 * np.log(10)  # in ln wavelength, of the calibration: one pixel of SDSS
_SLAB = 32  # bins, over which the forest is nearly independent from one to the next
_POWER_WEIGHT = (
    10.0  # the survey measures the forest's power, and counts the usual as so many slabs
)
# The forest's longest waves have more power than slabs show, and look like a continuum. Removing
# them harms a map more than too stiff a continuum does, so their power is raised by this factor.
_LONG_WAVES = 1.7
_FOREST_WIDTH = 300.0  # km/s: the power over the variance, as a survey's spectrograph sees it


@dataclasses.dataclass(frozen=True, eq=False)
class Continua:
    """The fit of a survey. Source ``i`` owns ``offsets[i]:offsets[i + 1]`` of the pixels.

    ``expected`` is the flux at δ = 0, and ``variance`` that of the noise in δ. The search found
    ``n_troughs`` damped lines, for which it dropped ``n_in_troughs`` pixels. The mean shape and the
    template are given at ``rest`` wavelengths. The mean δ before calibration, and the part of it
    that was removed, are given at ``observed`` ones. ``power`` is the forest's, over the usual.
    """

    offsets: Ints
    wavelength: Floats
    delta: Floats
    variance: Floats
    expected: Floats
    continuum_sigma: Floats
    n_troughs: int
    n_in_troughs: int
    rest: Floats
    mean_shape: Floats
    template: Floats
    observed: Floats
    stack: Floats
    calibration: Floats
    noise: NoiseCheck
    power: float

    @property
    def is_kept(self) -> Bools:
        """The sources that have pixels. One whose continuum came out implausible has none."""
        return np.diff(self.offsets) > 0

    def pixels_of(self, source: int) -> slice:
        """Where a source's pixels are."""
        return slice(*self.offsets[source : source + 2])

    def forest_variance(self, wavelength: Floats) -> Floats:
        """About what the forest adds to the variance of a pixel, for the weights of picca."""
        return self.power * forest_power(wavelength) / _FOREST_WIDTH


def fit_continua(
    forests: Sequence[Forest],
    positions: Floats,
    ends: tuple[float, float],
    mean_flux: Callable[[Floats], Floats],
    with_troughs: bool = True,
    span: tuple[float, float] = (0.0, np.inf),
    team: Team = ALONE,
) -> Continua:
    """Fit forests that are all detected, at these RA and Dec, between ``ends`` in their frame.

    ``mean_flux`` is a function of redshift. Unless ``with_troughs`` is false, damped lines are
    looked for, masked, and their wings corrected. ``continuum_sigma`` is for the pixels in
    ``span``, in observed Å.
    """
    with Progress("fitting continua", len(_STEPS), "round") as progress:
        fit = _Fit(forests, positions, Template.over(*ends), mean_flux, team)
        fit.round(_STEPS[0])
        noise = fit.check_noise()
        troughs = _Troughs(fit.pixels)
        if with_troughs:  # under the mean shape, since a source's own terms sink into them
            troughs.search(np.outer(fit.terms.brightness, fit.terms.mean_shape))
        progress.advance()
        for done, n_steps in enumerate(_STEPS[1:], 2):
            fit.round(n_steps)
            if done < len(_STEPS):
                troughs.refit(fit.terms.continua())
            progress.advance()
    pixels, terms = fit.pixels, fit.terms
    is_usable = pixels.ivar > 0
    is_mapped = is_usable & (pixels.wavelength >= span[0]) & (pixels.wavelength <= span[1])
    n_usable, n_mapped = pixels.to_nodes(is_usable * 1.0, is_mapped * 1.0)
    keep: Bools = is_usable & terms.is_plausible(n_usable > 0)[pixels.line]
    expected = fit.expected[keep]
    mapped_weight = pixels.to_sources(is_mapped * fit.weighted()[1])
    return Continua(
        offsets=offsets_of(pixels.to_sources(keep * 1.0).astype(np.int64)),
        wavelength=pixels.wavelength[keep],
        delta=pixels.flux[keep] / expected - 1,
        variance=1 / (pixels.ivar[keep] * expected**2),
        expected=expected,
        continuum_sigma=terms.continuum_sigma(n_mapped, mapped_weight),
        n_troughs=troughs.count,
        n_in_troughs=int((~is_usable).sum()),
        rest=terms.template.nodes,
        mean_shape=np.where(fit.has_node, terms.mean_shape, np.nan),
        template=terms.template.shape,
        observed=fit.observed,
        stack=fit.stack,
        calibration=fit.calibration,
        noise=noise,
        power=fit.power,
    )


class _Fit:
    """The pixels, and what is known so far of the flux ``expected`` in them."""

    def __init__(
        self,
        forests: Sequence[Forest],
        positions: Floats,
        template: Template,
        mean_flux: Callable[[Floats], Floats],
        team: Team,
    ) -> None:
        self.forests, self.positions, self.team = forests, positions, team
        self.pixels = pixels = _Pixels.of(forests, template.nodes)
        bins = np.rint(np.log(pixels.wavelength) / _BIN).astype(np.intp)
        first = int(team.min(bins.min(initial=2**30)))
        self.bin = bins - first
        self.observed = np.exp(_BIN * np.arange(first, team.max(bins.max(initial=0)) + 1))
        redshift = self.observed / LYMAN_ALPHA - 1
        self.mean_flux, self.usual_power = mean_flux(redshift), forest_power(self.observed)
        self.calibration: Floats = np.zeros(len(redshift))
        self.stack = self.calibration
        self.power, self.correlation = 1.0, 1.0
        self.redshifts = np.array([forest.redshift for forest in forests])
        self.pixel_widths = np.array([forest.pixel_width for forest in forests])
        shape = pixels.from_nodes(np.tile(template.shape, (len(forests), 1)))
        shape *= self.mean_flux[self.bin]
        flux, model = (pixels.to_sources(pixels.ivar * a) for a in (pixels.flux, shape))
        self.terms = Terms(template, forests, flux / model)
        self.expected = shape * self.terms.brightness[pixels.line]
        self.has_node = np.ones(len(template.nodes), dtype=bool)
        self.is_rough = True

    def round(self, n_steps: int) -> None:
        """Refit the mean shape, the sources and the calibration."""
        pixels, terms, team = self.pixels, self.terms, self.team
        sums, weights = pixels.to_nodes(*self.weighted())
        self.has_node = team.total(weights.sum(axis=0)) > 0
        # The first round leaves the mean shape alone, so that the terms take up what is broad.
        detail = terms.detail if self.is_rough else self._detail(sums, weights)
        width = NODE_STEP / terms.template.nodes * SPEED_OF_LIGHT
        forest = (
            self.power * forest_power(np.outer(1 + self.redshifts, terms.template.nodes)) / width
        )
        discount = 1 / (1 + (_LONG_WAVES - 1) * forest * weights)
        terms.refit(discount * sums, discount * weights, detail, n_steps, team)
        transmitted = self.mean_flux * (1 + self.calibration)
        self.expected = pixels.from_nodes(terms.continua()) * transmitted[self.bin]
        self._calibrate()
        self.is_rough = False

    def check_noise(self) -> NoiseCheck:
        """Measure the noise, and correct the pixels' variances."""
        pixels, expected = self.pixels, self.expected
        delta, variance = pixels.flux / expected - 1, 1 / (pixels.ivar * expected**2)
        scatters = np.array([forest.scatter for forest in self.forests])
        noise = NoiseCheck.of(pixels.line, pixels.wavelength, delta, variance, scatters, self.team)
        pixels.ivar /= noise.at(self.observed)[self.bin]
        return noise

    def weighted(self) -> tuple[Floats, Floats]:
        """Each pixel's wδ and w, where 1 / w is the variance of its noise plus the forest's."""
        pixels = self.pixels
        ivar = pixels.ivar * self.expected**2
        forest = (self.power * self.usual_power)[self.bin] / self.pixel_widths[pixels.line]
        weights = ivar / (1 + ivar * forest)
        return weights * (pixels.flux / self.expected - 1), weights

    def _detail(self, sums: Floats, weights: Floats) -> Floats:
        """What the spectra share at one wavelength in their own frames, beyond their terms."""
        terms, team = self.terms, self.team
        stack_weights = team.total(weights.sum(axis=0))
        # Sources share gas at such a wavelength only if they share a redshift.
        depth = np.floor(np.log1p(self.redshifts) / (_SLAB * _BIN))
        cosmic = self._cosmic_variance(weights, depth, NODE_STEP / terms.template.nodes.mean())
        stack = team.total(((weights + sums) * terms.with_detail()).sum(axis=0))
        stack = stack / np.where(self.has_node, stack_weights, np.nan) - 1
        return significant_part(stack, stack_weights * self._has_quorum(weights), cosmic)

    def _calibrate(self) -> None:
        """Remove what the spectra share at one observed wavelength."""
        weighted, n_bins = self.weighted(), len(self.observed)
        sums, weights = (self.team.total(sums_by(self.bin, a, n_bins)) for a in weighted)
        slabs = [
            self.pixels.to_columns(self.bin // _SLAB, n_bins // _SLAB + 1, a) for a in weighted
        ]
        self._measure_forest(*slabs)
        sums = sums * (1 + self.calibration) + weights * self.calibration
        self.stack = sums / np.where(weights > 0, weights, np.nan)
        weights *= self._has_quorum(slabs[1]).repeat(_SLAB)[:n_bins]
        cosmic = self._cosmic_variance(slabs[1], np.zeros(len(self.forests)), _BIN)
        calibration = significant_part(self.stack, weights, cosmic)
        self.expected *= ((1 + calibration) / (1 + self.calibration))[self.bin]
        self.calibration = calibration

    def _has_quorum(self, weights: Floats) -> Bools:
        """The columns with enough sources for a stack to be more than their own forests."""
        first, second = (self.team.total((weights**power).sum(axis=0)) for power in (1, 2))
        return first**2 > _QUORUM * second

    def _measure_forest(self, sums: Floats, weights: Floats) -> None:
        """Update the forest's power, and its correlation between neighbouring sightlines.

        ``sums`` and ``weights`` are Σwδ and Σw, for each source in each slab. With the mean of all
        sources taken out, the slabs' scatter should be what the weights imply. The power is moved
        by one step towards that.
        """
        team = self.team
        everyones = np.maximum(team.total(weights.sum(axis=0)), 1e-30)
        sums = sums - weights * team.total(sums.sum(axis=0)) / everyones
        deviates = sums / np.sqrt(np.maximum(weights * (1 - weights / everyones), 1e-6))
        usual = np.append(self.usual_power[::_SLAB], self.usual_power[-1])[: weights.shape[1]]
        # The forest's share of each slab's variance.
        share = weights * usual * self.power / (_SLAB * _BIN * SPEED_OF_LIGHT)
        share *= weights < 0.9 * everyones  # a source that makes the mean shows no scatter about it
        self.correlation = neighbour_correlation(self.positions, deviates, np.sqrt(share), team)
        # The fit of each continuum has taken up some of the scatter.
        n_slabs = np.maximum((weights > 0).sum(axis=1), 1)
        expected = np.maximum(1 - self.terms.n_fitted / n_slabs, 0.5)[:, None]
        excess = team.sum((share * (np.minimum(deviates**2, 25) / expected - 1)).sum())
        step = excess / (team.sum((share**2).sum()) + _POWER_WEIGHT)
        self.power *= float(np.clip(1 + step, 0.3, 3))

    def _cosmic_variance(self, weights: Floats, depth: Floats, bin_width: float) -> float:
        """What real gas adds to a stack's variance, in bins of this width in ln wavelength."""
        chance = chance_of_neighbours(self.positions, depth, weights.sum(axis=1), self.team)
        power = self.power * float(self.usual_power.mean())
        return self.correlation * chance * power / (bin_width * SPEED_OF_LIGHT)


@dataclasses.dataclass(eq=False)
class _Pixels:
    """The usable pixels of many forests end to end, and sums over them.

    Source ``i`` owns ``offsets[i]:offsets[i + 1]``, and ``line`` is each pixel's source. The
    fit corrects ``flux`` and ``ivar`` in place.
    """

    offsets: Ints
    line: Ints
    wavelength: Floats
    flux: Floats
    ivar: Floats
    n_nodes: int
    place: Floats  # each pixel's fractional index in a flattened array (sources, nodes)

    @classmethod
    def of(cls, forests: Sequence[Forest], nodes: Floats) -> "_Pixels":
        """``nodes`` are wavelengths in the sources' frame."""
        parts = [forest.pixels.part(forest.pixels.ivar > 0) for forest in forests]
        offsets = offsets_of(np.array([len(part.flux) for part in parts], dtype=np.int64))
        wavelength, flux, ivar = (np.concatenate([[], *(p[k] for p in parts)]) for k in range(3))
        line = row_of_each(offsets)
        rest = wavelength / np.array([1 + forest.redshift for forest in forests])[line]
        node = ((rest - nodes[0]) / NODE_STEP).clip(0, len(nodes) - 1.001)
        return cls(offsets, line, wavelength, flux, ivar, len(nodes), line * len(nodes) + node)

    @property
    def n_sources(self) -> int:
        """How many forests there are."""
        return len(self.offsets) - 1

    def of_source(self, source: int) -> slice:
        """Where one forest's pixels are."""
        return slice(*self.offsets[source : source + 2])

    def from_nodes(self, values: Floats) -> Floats:
        """Interpolate an array (sources, nodes) to the pixels."""
        below, flat = self.place.astype(np.intp), values.ravel()
        return np.asarray(flat[below] + (self.place - below) * np.diff(flat)[below])

    def to_nodes(self, *values: Floats) -> list[Floats]:
        """Sum each array at the nearest nodes, into shape (sources, nodes)."""
        nearest, size = np.rint(self.place).astype(np.intp), self.n_sources * self.n_nodes
        return [sums_by(nearest, each, size).reshape(-1, self.n_nodes) for each in values]

    def to_columns(self, column: Ints, n_columns: int, values: Floats) -> Floats:
        """Sum into an array (sources, columns), given each pixel's column."""
        sums = sums_by(self.line * n_columns + column, values, self.n_sources * n_columns)
        return sums.reshape(-1, n_columns)

    def to_sources(self, values: Floats) -> Floats:
        """Sum over each forest."""
        return sums_by(self.line, values, self.n_sources)


class _Troughs:
    """Masks the cores and corrects the wings, in ``pixels``. Continua are given at the nodes.

    A damped line drags its continuum down, and so looks weaker than it is, or even sharp. Every
    trough is therefore given wings at first, and is fitted again as its continuum recovers.
    """

    def __init__(self, pixels: _Pixels) -> None:
        self.pixels = pixels
        self._counts: dict[int, int] = {}
        self._untouched: dict[int, tuple[Floats, Floats]] = {}

    @property
    def count(self) -> int:
        """How many troughs have been found."""
        return sum(self._counts.values())

    def search(self, continua: Floats) -> None:
        """Look in every forest."""
        pixels = self.pixels
        with Progress("looking for damped lines", pixels.n_sources, "spectrum") as progress:
            for source in range(pixels.n_sources):
                own = pixels.of_source(source)
                flux, ivar = pixels.flux[own], pixels.ivar[own]
                found = self._find(source, flux, ivar, continua)
                if found:
                    self._untouched[source] = (flux.copy(), ivar.copy())
                    self._remove(source, [dataclasses.replace(t, is_damped=True) for t in found])
                progress.advance()

    def refit(self, continua: Floats) -> None:
        """Look again in the forests that had a trough."""
        for source, (flux, ivar) in self._untouched.items():
            self._remove(source, self._find(source, flux, ivar, continua))

    def _find(self, source: int, flux: Floats, ivar: Floats, continua: Floats) -> list[Trough]:
        pixels, own = self.pixels, self.pixels.of_source(source)
        nodes = source * pixels.n_nodes + np.arange(pixels.n_nodes)
        continuum = np.interp(pixels.place[own], nodes, continua[source])
        return list(find_troughs(pixels.wavelength[own], flux / continuum, ivar**-0.5 / continuum))

    def _remove(self, source: int, troughs: list[Trough]) -> None:
        pixels, own = self.pixels, self.pixels.of_source(source)
        flux, ivar = self._untouched[source]
        passed = transmission_of(troughs, pixels.wavelength[own])
        pixels.flux[own], pixels.ivar[own] = without_wings(flux, ivar, passed)
        self._counts[source] = len(troughs)
