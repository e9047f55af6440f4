"""Gravity's derivatives and physics, and a small fit to a simulation that it did not make."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import mfinv
from mfinv import operators as op, simulate
from mfinv.inference import prior_ensemble
from mfinv.inference._storage import write_tree
from mfinv.inference.sampling._chains import HEATING, Report, Run
from mfinv.inference.sampling._ensemble import space_of
from mfinv.models.gravity import _law, _volume

PRIOR = mfinv.InitialConditions(2.4, cell=2.0, padding=8)
MODEL = mfinv.Gravity(mfinv.Instrument(250), 0.8)
KMS_PER_MPC = 105.0


def small_survey(quantity="delta", frame=None, size=(14, 10, 30)):
    rng = np.random.default_rng(0)
    z = np.linspace(0, size[2], 23) + (0 if frame is None else frame.z(2.3))
    values = rng.normal(0 if quantity == "delta" else 0.8, 0.2, (9, 23))
    xy = rng.random((9, 2)) * size[:2]
    xy[1] = xy[0] + 0.4  # close enough to share their scatter
    return mfinv.Survey.from_arrays(xy, z, values, 0.2, quantity, KMS_PER_MPC, frame)


def unknowns_of(volume, seed=0):
    unknowns = np.random.default_rng(seed).standard_normal(volume.size, dtype=np.float32)
    unknowns[-volume.n_parameters :] = 0
    return unknowns


@pytest.mark.parametrize(
    ("model", "survey"),
    [
        (MODEL, small_survey()),
        (mfinv.Gravity(), small_survey("flux", mfinv.SkyFrame.around(10.0, 0.0, 2.3))),
    ],
)
def test_the_jacobian_is_the_derivative_and_has_its_adjoint(model, survey):
    problem = mfinv.Problem(survey, model, PRIOR)
    volume = problem.volume
    for field in (np.zeros(problem.shape), volume.cubes(unknowns_of(volume), ["initial"])[0]):
        system = problem.linearise(field.ravel())
        op.check_adjoint(system.jacobian)
        op.check_jacobian(
            lambda x: volume.linearise(x).prediction, system.jacobian, field, step=1e-7
        )
    op.check_covariance(system.prior)
    assert system.solve().converged


def test_the_sampler_and_the_jacobian_see_one_model_and_one_prior():
    problem = mfinv.Problem(small_survey(), MODEL, PRIOR)
    volume, unknowns = problem.volume, unknowns_of(problem.volume)
    (field,) = volume.cubes(unknowns, ["initial"])
    scattered = [unknowns_of(volume, seed) for seed in range(100)]
    for other in scattered:
        other[: volume._ends[0]] = unknowns[: volume._ends[0]]
    mean = np.mean([volume.predict(other).prediction for other in scattered], axis=0)
    assert np.std(mean - volume.linearise(field.astype(float)).prediction) < 0.15 * mean.std()

    fields = np.array([volume.cubes(unknowns_of(volume, i), ["initial"])[0] for i in range(150)])
    impulse = np.eye(1, field.size)[0]
    column = problem.linearise().prior.matvec(impulse).reshape(field.shape)
    for lag in ((0, 0, 0), (1, 0, 0), (0, 0, 2)):
        measured = np.mean(fields * np.roll(fields, lag, (1, 2, 3)))
        assert measured == pytest.approx(column[lag], abs=0.015 * column[0, 0, 0])


@pytest.mark.parametrize("bias", [None, 3.0])
def test_the_force_is_the_gradient_for_every_kind_of_unknown(bias):
    survey = small_survey("flux", mfinv.SkyFrame.around(10.0, 0.0, 2.3))
    tracers = mfinv.Tracers(survey.points[::5] + 0.5, bias=bias)
    model = mfinv.Gravity(MODEL.instrument, tracers=tracers)
    problem = mfinv.Problem(survey, model, PRIOR, mfinv.ContinuumNoise(0.1))
    space = space_of(problem)
    position = np.random.default_rng(1).standard_normal(space.size, dtype=np.float32)
    _, force = space.force(position)
    ends = [*problem.volume._ends, *range(space.size - space.n_parameters + 1, space.size)]
    for part in np.split(np.arange(space.size), ends):
        move, slope = np.zeros_like(position), np.linalg.norm(force[part])
        move[part] = 0.002 * (force[part] / slope if slope else 1)
        before, after = (space.force(space.moved(position, way * move))[0] for way in (-1, 1))
        found = (before - after) / 0.004
        assert found == pytest.approx(slope, rel=0.03, abs=0.05)  # the count has kinks


def test_a_long_wave_carries_the_ripples_so_that_the_spectra_hardly_change():
    volume = mfinv.Problem(small_survey(size=(14, 10, 200)), MODEL, PRIOR).volume
    unknowns = unknowns_of(volume)
    move = np.zeros_like(unknowns)
    volume._modes(move)[0, 0, 1] = 0.2
    moved = volume.moved(unknowns, move)
    np.testing.assert_allclose(volume.moved(moved, -move), unknowns, atol=1e-4)
    assert np.linalg.norm(moved - move / 2) == pytest.approx(np.linalg.norm(unknowns + move / 2))

    start = volume.predict(unknowns)
    carried, plain = (volume.predict(x).prediction for x in (moved, unknowns + move))
    assert np.std(carried - start.prediction) < 0.8 * np.std(plain - start.prediction)
    force = volume.force_on_moves(unknowns, start.force(np.ones_like(plain)))
    ends = [volume.predict(volume.moved(unknowns, way * move)).prediction for way in (-0.01, 0.01)]
    assert np.sum(ends[1] - ends[0]) / 0.02 == pytest.approx(force @ move, rel=0.03)


def test_weak_waves_follow_linear_theory():
    weak = mfinv.InitialConditions(2.4, lambda k: np.exp(-((5 * k) ** 2)), 0.9, cell=2.0)
    volume = mfinv.Problem(small_survey(), MODEL, weak).volume
    fields = ["initial", "density", "velocity"]
    unknowns = unknowns_of(volume)
    unknowns[volume._ends[0] :] = 0
    initial, density, velocity = volume.cubes(unknowns, fields)
    k = np.array(np.meshgrid(*(np.pi * np.fft.fftfreq(n) for n in initial.shape), indexing="ij"))
    # On the nodes, and sharpened for a reading that is still to come.
    modes = np.fft.fftn(initial) * np.exp(-1j * k.sum(0)) * (1 + (k**2).sum(0) / 6)
    flow = 0.9 * KMS_PER_MPC * 1j * k[2] / np.maximum((k**2).sum(0), 1e-9)
    for found, factor in ((density - 1, 1), (velocity, flow)):
        expected = np.fft.ifftn(modes * factor).real
        assert np.std(found - expected) < 0.04 * expected.std()


def test_close_sightlines_share_their_scatter():
    xy = [[0, 0], [0.8, 0], [9, 0], [9, 0.001], [0, 9]]  # the cells are 2 wide
    survey = mfinv.Survey.from_arrays(xy, np.arange(20.0), np.zeros((5, 20)), 0.2, "delta")
    sharing = mfinv.Problem(survey, MODEL, PRIOR).volume._lines.sharing.toarray()
    expected = np.eye(5)
    for i, j, correlation in ((0, 1, 0.49), (2, 3, 1.0)):
        a, b = (np.flatnonzero((survey.xy == xy[n]).all(axis=1))[0] for n in (i, j))
        expected[a, b] = expected[b, a] = correlation
    np.testing.assert_allclose(sharing @ sharing.T, expected, atol=0.01)


def test_tides_move_the_gas_in_real_space_and_not_in_redshift_space():
    weak = mfinv.InitialConditions(2.4, lambda k: 30 * np.exp(-((5 * k) ** 2)), cell=2.0)
    volume = mfinv.Problem(small_survey(), MODEL, weak).volume
    unknowns = unknowns_of(volume)
    unknowns[: volume._ends[0]] = 0
    density, velocity, delta = volume.cubes(unknowns, ["density", "velocity", "delta"])
    inner = np.s_[1:, 1:, 2:-2]  # the tides are not periodic
    stretching = np.gradient(velocity / KMS_PER_MPC, 2.0, axis=2)[inner]
    assert np.std(density[inner] - 1 - stretching) < 0.1 * stretching.std()
    assert np.ptp(delta) < 1e-5


@pytest.mark.parametrize("parameter", range(1, 6))
def test_the_prior_keeps_its_mean_flux_whatever_the_law(parameter):
    volume = mfinv.Problem(small_survey(size=(50, 50, 50)), MODEL, PRIOR).volume
    for value in (-1.5, 1.5):
        draws = np.array([unknowns_of(volume, seed) for seed in range(4)])
        draws[:, parameter - volume.n_parameters] = value
        assert abs(np.mean([volume.cubes(draw, ["delta"]) for draw in draws])) < 0.005


@pytest.fixture(scope="module")
def box():
    return simulate.particle_mesh(
        32, 32.0, 2.4, 3, universe=simulate.Universe("Planck18"), n_steps=5
    )


@pytest.fixture(scope="module")
def mock(box):
    model = mfinv.Thermal(0.35, instrument=MODEL.instrument)
    xy = simulate.random_sightlines(box, 120, rng=0)
    return simulate.observe(box, model, xy, snr=5, pixel=2.0, rng=0)


def sampled(survey, model, **options):
    with pytest.warns(mfinv.ConvergenceWarning):
        return mfinv.sample_posterior(survey, model, PRIOR, n_effective=500, **options)


@pytest.fixture(scope="module")
def ensemble(mock):
    model = mfinv.Gravity(MODEL.instrument, mock.survey.values.mean())
    return sampled(mock.survey, model, max_steps=300)


def smoothed(cube):
    return gaussian_filter(cube, 2.0)[3:-3, 3:-3, 3:-3]


def agreement(found, truth):
    return np.corrcoef(smoothed(found).ravel(), smoothed(truth).ravel())[0, 1]


def test_a_simulation_is_recovered(ensemble, box):
    assert agreement(ensemble.mean(box.grid, "density"), box.density) > 0.75
    assert agreement(ensemble.mean(box.grid, "velocity"), box.velocity) > 0.6
    assert abs(ensemble.mean(box.grid).mean()) < 0.06
    assert ensemble.parameters["noise_scale"].mean() == pytest.approx(1, abs=0.2)
    with pytest.raises(mfinv.InputError, match="more padding"):
        ensemble.mean([[100.0, 0, 0]])


def test_weak_waves_have_the_errors_of_dense_algebra(monkeypatch):
    """With the law held still and no scatter, the posterior of weak waves is Gaussian."""
    still = _law.CENTRAL._replace(scatter=0.0, line_scatter=0.0)
    monkeypatch.setattr(_law, "_SPREADS", 1e-4 * _law._SPREADS)
    for module in (_law, _volume):
        monkeypatch.setattr(module, "CENTRAL", still)
    rng = np.random.default_rng(0)
    weak = mfinv.InitialConditions(2.4, lambda k: 20 * np.exp(-((3 * k) ** 2)), cell=2.0, padding=0)
    xy, z = 9 * rng.random((150, 2)), np.arange(0, 15.0, 3.5)
    survey = mfinv.Survey.from_arrays(xy, z, rng.normal(0, 0.1, (150, 5)), 0.1, "delta")
    model = mfinv.Gravity(mean_flux=0.8)
    problem = mfinv.Problem(survey, model, weak)
    system, sites = problem.linearise(), problem.volume.sites
    prior, jacobian = system.prior.todense(), system.jacobian.todense()
    exact = np.linalg.solve(np.eye(len(prior)) + prior @ jacobian.T @ jacobian / 0.01, prior)
    prior_std, std = (np.sqrt(np.diag(c)).reshape(sites.shape) for c in (prior, exact))
    is_seen = std < 0.5 * prior_std

    ensemble = mfinv.sample_posterior(survey, model, weak, n_effective=40)
    ratio = ensemble.std(sites, "initial") / std
    assert is_seen.sum() > 30
    assert (ratio[is_seen].mean(), ratio[~is_seen].mean()) == pytest.approx((1, 1), abs=0.1)
    unseen = prior_ensemble(ensemble, 100).std(sites, "initial")
    assert np.mean(unseen / prior_std) == pytest.approx(1, abs=0.05)


def test_galaxies_alone_find_the_matter():
    """The box is long, since galaxies say nothing of waves that run straight across it."""
    size, universe = (24, 24, 96), simulate.Universe("Planck18")
    box = simulate.particle_mesh(size, size, 2.4, 3, universe=universe, n_steps=5)
    rng, weights = np.random.default_rng(0), box.density.ravel().astype(float)
    cells = rng.choice(len(weights), 1500, p=weights / weights.sum())
    galaxies = np.transpose(np.unravel_index(cells, size)) + rng.random((len(cells), 3))
    galaxies[:, 2] += box.velocity.ravel()[cells] / box.kms_per_mpc
    blind = mfinv.Survey.from_arrays(
        [[0, 0], size[:2]], box.grid.z, np.zeros((2, size[2])), 100.0, "delta", box.kms_per_mpc
    )
    ensemble = sampled(blind, mfinv.Gravity(galaxies=galaxies, galaxy_sigma=50), max_steps=150)
    assert agreement(ensemble.mean(box.grid, "density"), box.density) > 0.5


def test_tracers_are_galaxies_with_an_offset_and_are_counted_and_saved(tmp_path):
    survey = small_survey()
    points = survey.points[::7]
    strays = [points[0], points[0] - [12, 0, 0], [500, 0, 0]]
    seen = np.vstack([points, strays]) + np.array([0, 0, 2])
    tracers = mfinv.Tracers(seen, np.full(len(seen), 200), offset=2 * KMS_PER_MPC)
    sampled(survey, mfinv.Gravity(), tracers=tracers, max_steps=4).save(tmp_path / "a.h5")
    found = mfinv.load(tmp_path / "a.h5")
    expected = sampled(survey, mfinv.Gravity(galaxies=points, galaxy_sigma=200), max_steps=4)
    np.testing.assert_allclose(found.on_pixels(), expected.on_pixels(), atol=1e-3)
    assert (len(found.model.tracers), len(found.model.tracers.notes)) == (len(points), 3)


def test_a_known_bias_is_how_tracers_follow_a_long_wave():
    weak = mfinv.InitialConditions(2.4, lambda k: np.exp(-((10 * k) ** 2)), 1e-6, cell=2.0)
    survey = small_survey(size=(50, 50, 50))
    model = mfinv.Gravity(tracers=mfinv.Tracers(survey.points[::7], bias=3.0))
    volume = mfinv.Problem(survey, model, weak).volume
    unknowns = unknowns_of(volume)
    flow = volume._particles(volume._parts(unknowns)[0])
    rate = (
        volume._absorbers(flow, _law.CENTRAL).density()
        ** volume.parameters(unknowns)["galaxy_bias"]
    )
    assert rate.std() / volume.cubes(unknowns, ["initial"])[0].std() == pytest.approx(3, rel=0.03)


def test_a_sample_evolves_and_its_peak_collapses(ensemble, box):
    future = simulate.evolve_sample(ensemble, rng=1, n_steps=8)
    then = ensemble.sample(box.grid, rng=1, field="density")
    unmoved = simulate.evolve_sample(ensemble, 2.4, rng=1, n_steps=8).density(box.grid)
    assert agreement(unmoved, then) > 0.98
    assert future.density(box.grid).std() > 2 * then.std()
    peak = np.add(np.unravel_index(gaussian_filter(then, 3).argmax(), then.shape), 0.5)
    ends = future.follow(peak, 5.0)
    assert np.median(np.linalg.norm(ends - np.median(ends, axis=0), axis=1)) < 3


def test_chains_that_were_saved_with_other_masses_carry_on(tmp_path):
    stored = mfinv.load(Path(__file__).parents[1] / "stored" / "version_2" / "gravity.h5")
    run, space, path = stored._record.run, stored._space, tmp_path / "chains.h5"
    with h5py.File(path, "w") as file:
        file.attrs.update(format="mfinv chains", format_version=1)
        write_tree(file, "run", run)
    with pytest.warns(mfinv.ConvergenceWarning, match="resumed"):
        again = mfinv.sample_posterior(
            stored.survey, stored.model, stored.prior, max_steps=run.n_steps, checkpoint=path
        )
    np.testing.assert_array_equal(again.on_pixels(), stored.on_pixels())
    velocity = again._record.run.chains[0].velocity[: space._n_free]
    assert np.mean(velocity**2 / space._inverse_mass.diagonal) == pytest.approx(1, abs=0.1)


def test_a_file_holds_the_ensemble(ensemble, box, tmp_path):
    ensemble.save(tmp_path / "a.h5")
    found = mfinv.load(tmp_path / "a.h5").sample(box.grid, 2, 0)
    np.testing.assert_array_equal(found, ensemble.sample(box.grid, 2, 0))


@pytest.mark.parametrize("max_steps", [700, 1000, 1400, 8000])
def test_draws_are_never_a_whole_period_of_free_gas_apart(max_steps):
    space = space_of(mfinv.Problem(small_survey(), MODEL, PRIOR))
    run = Run(0, (), 1.0, 0.0, step=0.3, warmth=0.99, n_steps=max_steps // 3)
    # The warm-up ends, and then two rough rounds each shorten the step.
    for heating in (HEATING, 1e9, 1e9):
        report = Report(None, heating, stiffness=20.0)
        run = run.after(space, run.next_round(space, max_steps), [report], max_steps)
        assert np.cos(run.stride * run.step) < 0.2


def test_threads_change_nothing():
    survey, found = small_survey(size=(110, 50, 50)), []
    try:
        for n_threads in (1, 3):
            mfinv.set_threads(n_threads)
            found.append(sampled(survey, MODEL, max_steps=6).on_pixels())
    finally:
        mfinv.set_threads(None)
    np.testing.assert_array_equal(*found)


SEPARABLE = mfinv.SeparablePrior(1.0, mfinv.Gaussian(1.0))


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda s: mfinv.invert(s, MODEL, PRIOR), "sample_posterior"),
        (lambda s: mfinv.Problem(s, MODEL, SEPARABLE), "needs the prior"),
        (lambda s: mfinv.invert(s, mfinv.Linear(), PRIOR), "one of 'initial'"),
        (lambda s: mfinv.Problem(s.with_values(quantity="log_density"), MODEL, PRIOR), "quantity"),
        (lambda s: mfinv.Problem(s, mfinv.Gravity(galaxies=[[99, 0, 0]]), PRIOR), "no galaxy"),
        (lambda s: mfinv.Problem(small_survey(size=(1e4, 1e4, 1e3)), MODEL, PRIOR), "too large"),
        (lambda s: mfinv.Gravity(tracers=s.points), "must be an mfinv.Tracers"),
        (lambda s: mfinv.Gravity(galaxies=s.points, tracers=mfinv.Tracers(s.points)), "not both"),
        (lambda s: mfinv.Gravity(mean_flux=1.2), "mean_flux"),
        (lambda s: mfinv.InitialConditions(49), "not of the start"),
    ],
)
def test_what_cannot_work_is_refused(call, complaint):
    with pytest.raises((mfinv.InputError, mfinv.TooLargeError), match=complaint):
        call(small_survey())
