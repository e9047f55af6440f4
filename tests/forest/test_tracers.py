import dataclasses

import dense
import forest_theory as theory
import gaussian_box
import numpy as np
import pytest
from astropy.table import Table

import mfinv
from mfinv.cli import main
from mfinv.io import read_map, write_survey
from mfinv.survey import counts_of

PRIOR = mfinv.ForestPrior(theory.REDSHIFT)
FWHM, BIAS = 250.0, 2.5
MODEL = mfinv.Linear(mfinv.Instrument(FWHM))
NOISE = mfinv.ContinuumNoise(0.1) + mfinv.CorrelatedNoise(0.08, mfinv.Gaussian(2.0))
GRID = mfinv.Grid([1.0, 4.2, 7.5], [2.0, 8.0], np.linspace(2, 19, 5))
KNOWN = {"bias": 0.129, "kaiser": 1.4, "nonlinearity": 1.0, "noise_scale": 1.0, "fwhm": FWHM}
KNOWN |= {"own_sigma": 0.0, "broad_sigma": 0.0, "voxel": 8.0}


def small_survey():
    rng = np.random.default_rng(0)
    xy, values = rng.uniform(0, 9, (6, 2)), rng.normal(0, 0.3, (6, 21))
    survey = mfinv.Survey.from_arrays(xy, np.arange(21.0), values, 0.3, "delta", theory.KMS_PER_MPC)
    points = rng.uniform(0, [9, 9, 20], (40, 3))
    points[:15, 2] = rng.normal(8, 2, 15)
    points[0, :2] = xy[0]  # a source, on the line of its own forest
    return survey, points


def amplitude_of_tracers(sigma, cell):
    k = np.hypot(theory.K[:, None], theory.K)
    window = np.exp(-((theory.K * sigma / theory.KMS_PER_MPC) ** 2) / 2)
    window *= np.sinc(theory.K * cell / (2 * np.pi))
    return (BIAS + theory._linear()[2] * (theory.K / k) ** 2) * theory.amplitude("matter") * window


@pytest.mark.parametrize("sigmas", [(300.0,), (250.0, 400.0)], ids=["one sigma", "one each"])
def test_mean_errors_and_samples_are_those_of_dense_algebra(sigmas, tmp_path):
    (survey, points), sigma = small_survey(), np.resize(sigmas, 40)
    tracers = mfinv.Tracers(points, sigma if len(sigmas) > 1 else sigmas[0], BIAS, offset=120.0)
    posterior = mfinv.invert(survey, MODEL, PRIOR, noise=NOISE, tracers=tracers)

    # Only the cells and their expected shares are taken from mfinv.
    cells = counts_of(tracers, np.ones(40, bool), survey, 0.0, 3.0)
    share, true_z = cells.sigma**-2, points[cells.sightline, 2] - 120 / theory.KMS_PER_MPC
    contrast = (abs(cells.z - true_z) < 1.5) / share - 1
    np.testing.assert_allclose(np.bincount(cells.sightline, share), 1)
    seen = theory.amplitude("delta", FWHM / 2.3548 / theory.KMS_PER_MPC)
    groups, order = [(seen, survey.points)], []
    for value in sigmas:
        order.append(np.flatnonzero(sigma[cells.sightline] == value))
        groups.append((amplitude_of_tracers(value, 3.0), cells.points[order[-1]]))
    order = np.concatenate(order)
    system = np.block([[theory.covariance(a, b)(p, q) for b, q in groups] for a, p in groups])
    n, line = survey.n_pixels, np.append(survey.sightline, 6 + cells.sightline[order])
    own = np.full(system.shape, 1e6)  # a free mean
    own[:n, :n] = 0.1**2 + 0.08**2 * dense.gaussian(2.0)(survey.z[:, None] - survey.z)
    system += own * (line[:, None] == line) + np.diag(np.append(survey.sigma**2, 1 / share[order]))
    data, targets = np.append(survey.values, contrast[order]), dense.grid_points(GRID)

    posterior.smoothed(2.0).save(tmp_path / "fit.h5")
    fit = mfinv.load(tmp_path / "fit.h5")
    for field in ("delta", "matter"):
        wanted = theory.amplitude(field, smoothing=2.0)
        cross = np.hstack([theory.covariance(wanted, b)(targets, q) for b, q in groups])
        solved = np.linalg.solve(system, cross.T)
        std = np.sqrt(theory.table(wanted, wanted, [0], [0]).item() - (cross * solved.T).sum(1))
        assert dense.relative_error(fit.mean(GRID, field).ravel(), data @ solved) < 0.01
        np.testing.assert_allclose(fit.std(GRID, field).ravel(), std, rtol=0.01)
    alone = mfinv.invert(survey, MODEL, posterior.prior, noise=NOISE).smoothed(2.0)
    assert alone.std(GRID, "matter").mean() > 1.05 * std.mean() and alone.tracers is None
    fine = mfinv.Grid(np.arange(9.0), np.arange(9.0), np.arange(20.0))
    pulls = (fit.sample(fine, 40, 0, "matter") - fit.mean(fine, "matter")) / fit.std(fine, "matter")
    assert pulls.std() == pytest.approx(1, abs=0.08)
    for array in (fit.prediction, fit.residuals, fit.shared_noise, fit.on_pixels()):
        assert array.shape == survey.z.shape


def test_the_spread_in_redshift_is_followed_but_a_cluster_is_not():
    rng, (survey, _) = np.random.default_rng(0), small_survey()
    falling = rng.exponential(300, 60_000)
    wide = np.column_stack([rng.uniform(0, 1000, (60_000, 2)), falling])[falling < 700]
    pencil = rng.uniform(0, [25, 25, 400], (600, 3))
    pencil[:100, 2] = rng.normal(200, 4, 100)
    for points, law, allowed in (
        (wide, lambda z: np.exp(-z / 300), 0.08),
        (pencil, np.ones_like, 0.3),
    ):
        cells = counts_of(mfinv.Tracers(points), np.arange(len(points)) == 0, survey, 0.0, 4.0)
        expected = law(cells.z) / law(cells.z).sum()
        assert abs(cells.sigma**-2 / expected - 1)[1:-1].max() < allowed  # the ends are cut


def test_a_deep_catalogue_is_cut_into_stretches_that_ignore_its_redshifts():
    points = np.random.default_rng(0).uniform(0, [500, 500, 3000], (4000, 3))
    cells = counts_of(mfinv.Tracers(points), np.ones(4000, bool), small_survey()[0], 0.0, 8.0)
    assert np.diff(cells.offsets).max() == 100
    places = [cells.values[cells.pixels_of(line)].argmin() for line in range(4000)]
    whole = np.diff(cells.offsets) == 100
    assert np.histogram(np.compress(whole, places), 4)[0].min() > 0.22 * whole.sum()


@pytest.fixture(scope="module")
def box():
    points = gaussian_box.tracers(1500, BIAS, scatter=400.0, offset=300.0)
    points[:30, 2] = np.random.default_rng(0).uniform(0, 320, 30)  # quite wrong
    return gaussian_box.forests(100, 0.3, FWHM), points


def test_the_bias_the_scatter_and_the_offset_are_learned(box):
    survey, points = box
    found = mfinv.Problem(survey, MODEL, PRIOR, tracers=mfinv.Tracers(points)).tracers
    for name, true, precision in (("bias", BIAS, 0.5), ("sigma", 400, 120), ("offset", 300, 80)):
        assert abs(getattr(found, name) - true) < 3 * found.errors[name] < 3 * precision, name
    assert found.evolution == 0 and "±" in repr(found)


def test_values_that_did_not_settle_warn(box, monkeypatch):
    monkeypatch.setattr("mfinv.inference._tracers._MOST_STEPS", 1)
    with pytest.warns(mfinv.ConvergenceWarning, match="did not settle"):
        mfinv.Problem(box[0], MODEL, PRIOR, tracers=mfinv.Tracers(box[1]))


def test_random_redshifts_are_left_out(box):
    survey, points = box
    shuffled = np.column_stack([points[:, :2], np.random.default_rng(0).uniform(0, 320, 1500)])
    with pytest.warns(mfinv.MfinvWarning, match="tracers were left out, since the forests absorb"):
        assert mfinv.Problem(survey, MODEL, PRIOR, tracers=mfinv.Tracers(shuffled)).tracers is None


@pytest.mark.parametrize("n", [1, 2, 5])
def test_a_tiny_catalogue_is_explained_or_takes_a_given_bias(n):
    survey, points = small_survey()
    with pytest.warns(mfinv.MfinvWarning, match="too few"):
        mfinv.Problem(survey, MODEL, PRIOR, tracers=mfinv.Tracers(points[:n]))
    fit = mfinv.invert(survey, MODEL, PRIOR, 1e-3, tracers=mfinv.Tracers(points[:n], bias=BIAS))
    assert len(fit.tracers) == n and fit.converged


def test_unusable_rows_are_counted():
    survey, points = small_survey()
    rows = np.vstack([points, points[:3] + np.array([0.01, 0, 1]), [[0, 0, 90], [-30, 0, 5]]])
    sigma = np.where(np.arange(45) == 20, 5000.0, 300.0)
    found = mfinv.Problem(survey, MODEL, PRIOR, tracers=mfinv.Tracers(rows, sigma, BIAS)).tracers
    np.testing.assert_array_equal(found.points, np.delete(points, 20, axis=0))
    for note in (
        "2 tracers: more than 20 Mpc/h outside",
        "1 tracer: redshifts too rough",
        "3 tracers: repeats",
    ):
        assert note in str(found.notes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior": mfinv.SeparablePrior(0.2, mfinv.Gaussian(2.0))}, "tracers measure the matter"),
        ({"robust": True}, "heavy-tailed noise"),
        ({"tracers": np.zeros((4, 3))}, "must be an mfinv.Tracers"),
        ({"tracers": mfinv.Tracers([[500, 0, 0]])}, "no tracer is left: .* outside"),
        ({"tracers": mfinv.Tracers([[0, 0, 0]], 9000.0)}, "too rough to help"),
    ],
)
def test_what_cannot_take_tracers_refuses_them(changes, message):
    survey, points = small_survey()
    arguments = {"prior": PRIOR, "tracers": mfinv.Tracers(points, bias=BIAS)} | changes
    with pytest.raises(mfinv.InputError, match=message):
        mfinv.invert(survey, MODEL, **arguments)


@pytest.mark.parametrize(
    "arguments", [([[0, 0]],), ([[0, 0, np.nan]],), ([[0, 0, 0]], [1, 2]), ([[0, 0, 0]], 1, -2)]
)
def test_bad_catalogues_are_refused(arguments):
    with pytest.raises(mfinv.InputError, match="the tracers'"):
        mfinv.Tracers(*arguments)


def test_the_command_fits_a_catalogue_and_records_it(box, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    survey, points = box[0].select(slice(None, None, 4)), box[1][:400]
    write_survey("pixels.h5", survey)
    Table(points, names=list("xyz")).write("galaxies.csv")
    options = KNOWN | {"reference_redshift": 2.4}
    words = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    assert (
        main(["map", "pixels.h5", "--galaxies", "galaxies.csv", "--check", "--no-picture", *words])
        == 0
    )
    assert "km/s; offset" in capsys.readouterr().out
    map, alone = read_map("map.fits"), mfinv.make_map(survey, **options, check=True)
    assert abs(map.settings["tracer_bias"] - BIAS) < 3 * map.settings["tracer_bias_error"]
    assert map.settings["check_gain"] > 1.5 * alone.settings["check_gain"] > 0
    assert main(["galaxies", "map.fits", "galaxies.csv", "--no-picture"]) == 0
    assert "circular" in capsys.readouterr().err


def test_a_surveys_own_sources_are_tracers():
    (survey, _), frame = small_survey(), mfinv.SkyFrame.around(150.0, 2.0, 2.4)
    near = float(frame.z(2.4))
    survey = dataclasses.replace(survey, z=survey.z + near, frame=frame)
    with pytest.raises(mfinv.InputError, match="use_sources needs the redshifts"):
        mfinv.make_map(survey, **KNOWN, use_sources=True)
    depths = near + np.array([25.0, 28, 30, 33, 36])
    survey = dataclasses.replace(survey, source_redshift=np.append(frame.redshift(depths), np.nan))
    map = mfinv.make_map(survey, **KNOWN, use_sources=True, galaxy_bias=3.5)
    expected = np.column_stack([survey.xy[:5], depths])
    np.testing.assert_allclose(np.sort(map.tracers, axis=0), np.sort(expected, axis=0))
    assert "1 tracer: no position or redshift" in str(map.notes)
