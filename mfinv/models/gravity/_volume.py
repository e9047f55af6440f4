"""From unit Gaussians to the linear density, to moving matter, to spectra, and back."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mfinv._support import Floats, Ints
from mfinv.errors import InputError
from mfinv.grid import Grid
from mfinv.mesh import Mesh, Modes, SerialMesh, laplacian
from mfinv.models._protocol import Linearisation
from mfinv.models._volume import Outcome
from mfinv.models.gravity._law import (
    CENTRAL,
    Law,
    Normalisation,
    flux_of,
    log_depth_of,
    mean_flux_of,
    parameters_at,
)
from mfinv.models.gravity._motion import Flow, RedshiftedGas, Slide, TidalWaves, green
from mfinv.models.gravity._sightlines import Galaxies, Sightlines, across_cells, corners_of
from mfinv.operators import Operator
from mfinv.priors import INITIAL, VELOCITY, InitialConditions, power_on
from mfinv.survey import Survey, becker_mean_flux

_LINE_SCATTER_LENGTH = 6.0  # h⁻¹ Mpc
_ACCURACY = 0.06  # of the flux along one cell
_DEPTH_KNOTS = 5
_GROUPS_PER_OCTAVE = 3
# These set the chains' masses, and so their speed, but not what they converge to. They were chosen
# on a 28 × 28 × 44 h⁻¹ Mpc part of an N-body mock of CLAMATO, and on a strip of the real survey.
_LEAST_WAVE_MASS = 4.0
_EVEN_WAVENUMBER = 0.44  # h/Mpc
_UNEVEN_SCATTER, _LEAST_UNEVEN = 4.0, 0.15
_TRACE = 0.01  # particles that stay in every cell, so that an empty one has a velocity


class _Amplitudes(NamedTuple):
    """Factors from the waves' unit Gaussians to the modes of a field."""

    density: Floats
    potential: Floats
    adjoint: Floats  # back from the transform of a derivative by the potential


class MovingVolume:
    """:class:`Gravity` laid out around one survey. The sampler's work is in single precision.

    The unknowns are, in order: the waves of the linear density, the fine scatter in each cell of
    each sightline, the broad scatter of each sightline, the tides, and the parameters.
    """

    fields: tuple[str, ...] = ("delta", "density", VELOCITY, INITIAL)
    n_parameters = len(CENTRAL)

    def __init__(
        self,
        survey: Survey,
        prior: InitialConditions,
        grid: Grid,
        sightlines: Sightlines,
        mean_flux: float | None,
        galaxies: Galaxies | None,
    ) -> None:
        self._prior, self._grid, self._lines, self._galaxies = prior, grid, sightlines, galaxies
        self._mesh = SerialMesh(grid.shape, np.multiply(grid.shape, prior.cell))
        self.sites = Grid(*(axis + prior.cell / 2 for axis in (grid.x, grid.y, grid.z)))
        self._kms_per_mpc = prior.growth_rate * survey.kms_per_mpc
        self._tides = TidalWaves(self._mesh, self.sites, prior)
        low, high = self.locate(np.array(corners_of(survey)), VELOCITY).round().astype(int)
        self._surveyed = tuple(map(slice, low, high + 1))

        self._depth, self._depths = _expected_depths(survey, prior.redshift, mean_flux, grid.z)
        self._between_knots = _tents(len(self._depths), len(grid.z))
        self._mean_flux = np.exp(-np.exp(np.log(self._depths) @ self._between_knots))
        is_delta = survey.quantity == "delta"
        self._unit: Floats = self._mean_flux if is_delta else np.ones(())
        self._offset = float(is_delta)
        gaps = np.diff(survey.z)[np.diff(survey.sightline) == 0]
        pixels_in_cell = prior.cell / np.median(gaps[gaps > 0]) if gaps.any() else 1.0
        self.least_sigma = _ACCURACY * math.sqrt(max(pixels_in_cell, 1)) / float(self._unit.mean())

        nx, ny, nz = grid.shape
        n_knots = 1 + math.ceil(nz * prior.cell / _LINE_SCATTER_LENGTH)
        self._broad = _tents(min(n_knots, nz), nz).astype(np.float32)
        waves, n_lines = (nx, ny, nz + 2), len(survey.xy)  # real and imaginary parts alternate
        self._shapes = [waves, (n_lines, nz), (n_lines, len(self._broad)), self._tides.shape]
        self._ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        self.size = int(self._ends[-1]) + self.n_parameters

    def predict(self, unknowns: Floats) -> Outcome:
        waves, fine, broad, _ = self._parts(unknowns)
        law, law_slopes = parameters_at(unknowns[self._ends[-1] :])
        lines = self._lines
        absorbers = self._absorbers(self._particles(waves), law)
        density = absorbers.density()
        log_amplitude, amplitude_slopes = self._normalisation(law)
        crossed = lines.of(density)
        fine = lines.sharing @ fine
        log_depth = log_depth_of(crossed, log_amplitude @ self._between_knots, law)
        flux, by_log_depth = flux_of(log_depth + law.scatter * fine)
        wobble = 1 + law.line_scatter * (broad @ self._broad)
        on_galaxies: Floats
        misfit, on_galaxies, on_bias, through_bias = 0.0, np.empty(0), 0.0, 0.0
        if self._galaxies is not None:
            misfit, on_galaxies, on_bias, through_bias = self._galaxies.misfit(density, law)

        def force(pull: Floats) -> Floats:
            """The same steps in reverse. ``on_x`` is the log likelihood's derivative by x."""
            result = np.zeros(self.size, np.float32)
            on_waves, on_fine, on_broad, _ = self._parts(result)
            on_seen = lines.stencil.rmatvec(pull).reshape(flux.shape) / self._unit
            on_seen = on_seen.astype(np.float32)
            on_log_depth = on_seen * wobble * by_log_depth
            raised = crossed + law.floor
            on_wobble = (on_seen * flux) @ self._broad.T
            on_fine[:] = law.scatter * (lines.sharing.T @ on_log_depth)
            on_broad[:] = law.line_scatter * on_wobble
            on_crossed = law.exponent * on_log_depth / raised
            on_density = np.zeros_like(density)
            lines.add_to(on_density, on_crossed)
            if self._galaxies is not None:
                self._galaxies.add_to(on_density, on_galaxies)
            on_potential, on_stretch, on_clumping = absorbers.pull(on_density)
            on_modes = self._mesh.transform(on_potential)
            np.multiply(on_modes.view(np.float32), self._amplitudes.adjoint, out=on_waves)
            on_law = np.array(
                Law(
                    depth=0.0,
                    exponent=np.vdot(on_log_depth, np.log(raised)),
                    floor=on_crossed.sum(),
                    distortion=on_stretch * self._prior.growth_rate,
                    clumping=on_clumping + through_bias,
                    scatter=np.vdot(on_log_depth, fine),
                    line_scatter=np.vdot(on_wobble, broad),
                    galaxy_bias=on_bias,
                )
            )
            on_law[:6] += amplitude_slopes @ self._between_knots @ on_log_depth.sum(axis=0)
            result[self._ends[-1] :] = on_law * law_slopes
            return result

        return Outcome(self._in_pixels(flux * wobble), misfit, force)

    def moved(self, unknowns: Floats, move: Floats) -> Floats:
        half = move / 2
        result = unknowns + half
        self._slide.carry(self._modes(result), self._modes(move))
        result += half
        return result

    def force_on_moves(self, unknowns: Floats, force: Floats) -> Floats:
        self._slide.add_force(self._modes(unknowns), self._modes(force))
        return force

    def linearise(self, field: Floats) -> Linearisation:
        mesh = Mesh(self._mesh.shape, self._mesh.size, np.float64)
        potential = mesh.to_field(mesh.transform(field.reshape(mesh.shape)) * green(mesh))
        absorbers = self._absorbers(Flow(potential, self._prior.cell), CENTRAL)
        crossed = self._lines.of(absorbers.density())
        flux, by_log_depth = self._flux(crossed, CENTRAL)
        slope = by_log_depth * CENTRAL.exponent / (crossed + CENTRAL.floor) / self._unit
        jacobian = GravityJacobian(mesh, absorbers, slope, self._lines)
        return Linearisation(self._in_pixels(flux), jacobian)

    def groups(self) -> Ints:
        """Waves of about the same length across and along, and each line's scatter."""
        kx, ky, kz = (self._mesh.wavenumbers(axis) for axis in range(3))
        longest = 2 * math.pi / max(self._mesh.size)
        across, along = (
            (_GROUPS_PER_OCTAVE * np.log2(1 + k / longest)).astype(int)
            for k in (np.hypot(kx, ky), kz)
        )
        labels = [np.repeat(across * (along.max() + 1) + along, 2)]
        for n_lines, n_values in self._shapes[1:]:
            labels.append(labels[-1].max() + 1 + np.repeat(np.arange(n_lines), n_values))
        return np.concatenate(labels)

    def masses(self, curvature: Floats) -> Floats:
        """Short waves can all press on one sharp edge in one bright spectrum, so they are heavy.

        Long waves cannot. They are the slowest to settle, so they are as light as the step allows.
        Even waves that no data hold have some weight, or they would shake the particles across the
        faces of cells, where the force jumps, and that would shorten the step.
        """
        n_waves = self._ends[0]
        factor = _LEAST_UNEVEN + self._mesh.isotropic(lambda k: (k / _EVEN_WAVENUMBER) ** 2)
        of_waves = _LEAST_WAVE_MASS + np.repeat(factor, 2) * curvature[:n_waves]
        return np.append(of_waves, 1 + _UNEVEN_SCATTER * curvature[n_waves:])

    def parameters(self, unknowns: Floats) -> dict[str, float]:
        law, _ = parameters_at(unknowns[self._ends[-1] :])
        values = {
            name: abs(value) if "scatter" in name else value
            for name, value in law._asdict().items()
        }
        if self._galaxies is None:
            del values["galaxy_bias"]
        else:
            values["galaxy_bias"] = self._galaxies.power(law)
        return {"mean_flux": math.exp(-self._depth * values.pop("depth"))} | values

    def cubes(self, unknowns: Floats, fields: Sequence[str]) -> list[Floats]:
        waves, _, _, tides = self._parts(unknowns)
        law, _ = parameters_at(unknowns[self._ends[-1] :])
        particles = self._particles(waves)
        tidal = self._tides.displacement(tides)
        tidal -= tidal[self._surveyed].mean()
        # The spectra fix where gas lies in redshift space. If the tides move it away from us
        # faster, it must really be nearer.
        matter = particles.shifted(-self._prior.growth_rate / self._prior.cell * tidal)
        density = functools.cache(matter.count)

        def delta() -> Floats:
            flux, _ = self._flux(across_cells(self._absorbers(particles, law).density()), law)
            flux -= laplacian(flux, 1 / 12)  # undoes the blur of reading between the nodes
            return np.asarray(flux.clip(0, 1) / self._mean_flux.astype(np.float32) - 1)

        def velocity() -> Floats:
            moves = self._prior.cell * particles.moves[:, :, 2] + tidal
            flow = (matter.count(moves) + _TRACE * moves) / (density() + _TRACE)
            return np.asarray(self._kms_per_mpc * (flow - flow[self._surveyed].mean()))

        def initial() -> Floats:
            return self._mesh.to_field(_as_modes(waves * self._amplitudes.density))

        makers: dict[str, Callable[[], Floats]]
        makers = {"delta": delta, "density": density, VELOCITY: velocity, INITIAL: initial}
        return [makers[field]() for field in fields]

    def locate(self, points: Floats, field: str) -> Floats:
        grid, cell = self._grid, self._prior.cell
        places = (points - [grid.x[0], grid.y[0], grid.z[0]]) / cell
        half = np.divide(grid.shape, 2)
        is_outside = (np.abs(places + 0.5 - half) > half + 1e-6).any(axis=1)
        if is_outside.any():
            raise InputError(
                f"the point {points[is_outside.argmax()].round(2).tolist()} lies outside the "
                f"volume that was sampled, {grid}: give InitialConditions more padding"
            )
        return np.asarray(places - 0.5 * (field == INITIAL), order="C")

    def _parts(self, unknowns: Floats) -> list[Floats]:
        parts = np.split(unknowns, self._ends)
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=False)]

    def _modes(self, unknowns: Floats) -> Modes:
        return _as_modes(unknowns[: self._ends[0]].reshape(self._shapes[0]))

    def _particles(self, waves: Floats) -> Flow:
        potential = self._mesh.to_field(_as_modes(waves * self._amplitudes.potential))
        return Flow(potential, self._prior.cell)

    def _absorbers(self, particles: Flow, law: Law) -> RedshiftedGas:
        return RedshiftedGas(particles, 1 + law.distortion * self._prior.growth_rate, law.clumping)

    def _flux(self, density: Floats, law: Law) -> tuple[Floats, Floats]:
        log_amplitude = self._normalisation(law)[0] @ self._between_knots
        return mean_flux_of(log_depth_of(density, log_amplitude, law), law)

    def _in_pixels(self, flux: Floats) -> Floats:
        return np.asarray(self._lines.stencil.matvec((flux / self._unit).ravel()) - self._offset)

    @functools.cached_property
    def _amplitudes(self) -> _Amplitudes:
        """Those of every wave.

        The transform counts most modes twice, once for their mirror image. Of the rest it takes
        the real part, so that there the unknowns need no symmetry either.
        """
        mesh, counts = self._mesh, np.full(self._mesh.shape[2] // 2 + 1, 2.0)
        counts[[0, -1]] = 1
        density = mesh.n_cells * np.sqrt(power_on(mesh, self._prior) / counts / mesh.volume)
        potential = density * green(mesh)
        every = density, potential, potential * counts / mesh.n_cells
        return _Amplitudes(*(np.repeat(a.astype(np.float32), 2, axis=2) for a in every))

    @functools.cached_property
    def _slide(self) -> Slide:
        """For the shift of redshift space, averaged across the survey."""
        mesh = self._mesh
        window = np.zeros(mesh.shape[:2])
        window[self._surveyed[:2]] = 1
        mean_across = np.fft.fft2(window / window.sum()).conj()[..., None]
        displacement = -1j * mesh.wavenumbers(2) * self._amplitudes.potential[..., ::2]
        shifts = (1 + self._prior.growth_rate) * mean_across * displacement / mesh.n_cells
        return Slide(mesh, shifts.astype(np.complex64))

    @functools.cached_property
    def _normalisation(self) -> Normalisation:
        """From one draw of the prior, in which every wave has just its rms amplitude."""
        nx, ny, n_values = self._shapes[0]
        phases = np.random.default_rng(0).uniform(0, 2 * math.pi, (nx, ny, n_values // 2))
        waves = math.sqrt(2) * np.exp(1j * phases).astype(np.complex64)
        particles = self._particles(waves.view(np.float32))

        def draw(distortion: float, clumping: float) -> Floats:
            law = CENTRAL._replace(distortion=distortion, clumping=clumping)
            return across_cells(self._absorbers(particles, law).density())

        return Normalisation(self._depths, draw)


class GravityJacobian(Operator):
    """G: from a change of the linear density to that of the pixels.

    Notes
    -----
    ``G = B diag(slope) L D ∇⁻²``. D is the derivative of the absorbers' density by their potential,
    L reads it along the sightlines, the slope is that of the flux law, and B blurs into pixels.
    """

    def __init__(
        self, mesh: Mesh, absorbers: RedshiftedGas, slope: Floats, sightlines: Sightlines
    ) -> None:
        super().__init__(mesh.shape, sightlines.stencil.shape[0], "G")
        self._mesh, self._absorbers, self._slope, self._lines = mesh, absorbers, slope, sightlines
        self._green = green(mesh)

    def forward(self, x: Floats) -> Floats:
        change = self._absorbers.change(Flow(self._potential(x), self._mesh.cell[0]))
        spectra = self._slope * self._lines.of(change)
        return np.asarray(self._lines.stencil.matvec(spectra.ravel()))

    def backward(self, y: Floats) -> Floats:
        spectra, pull = self._lines.stencil.rmatvec(y), np.zeros(self.dims)
        self._lines.add_to(pull, self._slope * spectra.reshape(self._slope.shape))
        return self._potential(self._absorbers.pull(pull)[0])

    def _potential(self, source: Floats) -> Floats:
        return self._mesh.to_field(self._mesh.transform(source) * self._green)


def _as_modes(pairs: Floats) -> Modes:
    return pairs.view(np.complex64)


def _tents(n_knots: int, n_cells: int) -> Floats:
    """The weights, ``(n_knots, n_cells)``, of linear interpolation between evenly spaced knots."""
    places = np.linspace(0, n_knots - 1, n_cells)
    return np.asarray(1 - np.abs(places - np.arange(n_knots)[:, None])).clip(0)


def _expected_depths(
    survey: Survey, redshift: float, mean_flux: float | None, z: Floats
) -> tuple[float, Floats]:
    """``−ln ⟨F⟩`` at the prior's redshift, and at evenly spaced knots along the grid."""
    redshifts = np.array([redshift] * 2)
    if survey.frame is not None:
        knots = survey.frame.redshift(np.linspace(z[0], z[-1], _DEPTH_KNOTS))
        redshifts = np.append(redshift, knots)
    depths = -np.log(becker_mean_flux(redshifts).clip(0.05, 0.98))
    if mean_flux is not None:
        depths *= -math.log(mean_flux) / depths[0]
    return float(depths[0]), depths[1:]
