import math

import numpy as np
import pytest
from scipy.special import j0
from velocity.linear_theory import (
    FIELDS,
    SPECTRA,
    bundle,
    covariance_of,
    points_of,
    prior_of,
    scaled_error,
)

import mfinv
from mfinv import Lines, PowerSpectrumPrior, simulate
from mfinv.operators import check_adjoint, check_covariance
from mfinv.priors import Accuracy
from mfinv.priors._spectral import _by_modes


@pytest.mark.parametrize("name", SPECTRA)
def test_the_joint_covariance_is_that_of_linear_theory(name):
    lines = bundle(4, 12)
    found = prior_of(name).covariance(lines, FIELDS).todense()
    assert scaled_error(found, covariance_of(name)(points_of(lines), points_of(lines))) < 1e-3


@pytest.mark.parametrize("is_strong", [False, True])
@pytest.mark.parametrize("power", [SPECTRA["gaussian"], lambda k: 1.0 * (k < 3)])
def test_it_is_symmetric_and_positive_on_crowded_lines(power, is_strong):
    crowded = bundle(5, 1, width=0.3)
    lines = Lines(np.vstack([crowded.xy, crowded.xy[:1]]), [0.0, 0.01, 0.3, 0.35, 2, 7, 7.2, 30])
    prior = PowerSpectrumPrior(power, kms_per_mpc=1)
    check_covariance((prior.tied_to(lines) if is_strong else prior).covariance(lines, FIELDS))


def test_the_cross_covariance_reaches_far_beyond_the_sightlines():
    lines, target = bundle(2, 8), Lines([[1, 1], [9, -4]], [-30.0, -2.2, 1.37, 5, 35])
    cross = prior_of("cdm").cross_covariance(target, "velocity", lines, FIELDS)
    check_adjoint(cross)
    expected = covariance_of("cdm")(points_of(target), points_of(lines))[10:]
    for part in (slice(16), slice(16, None)):
        error = np.abs(cross.todense() - expected)[:, part].max()
        assert error < 2e-3 * np.abs(expected[:, part]).max()


def test_a_lattice_coarser_than_the_field_is_not_aliased():
    lines = bundle(3, 8, step=3.7, width=1.5)
    found = prior_of("cdm").covariance(lines, FIELDS).todense()
    assert scaled_error(found, covariance_of("cdm")(points_of(lines), points_of(lines))) < 1e-3


def test_a_spectrum_with_a_power_law_tail_gives_the_exponential_correlation():
    prior, lines = PowerSpectrumPrior(lambda k: 8 * np.pi / (1 + k**2) ** 2), bundle(3, 10)
    points = points_of(lines)
    expected = np.exp(-np.linalg.norm(points[:, None] - points, axis=-1))
    assert scaled_error(prior.covariance(lines).todense(), expected) < 2e-3


def test_lines_out_of_reach_are_left_out():
    lines, prior = bundle(300, 4, width=120), prior_of("gaussian")
    assert prior.reach(Accuracy(1e-6), FIELDS[:1]) < 8
    points, x = points_of(lines), np.random.default_rng(1).standard_normal(1200)
    matrix = np.exp(-np.square(points[:, None] - points).sum(axis=-1) / 2) * 5 / (2 * np.pi) ** 1.5
    found = prior.covariance(lines, accuracy=Accuracy(1e-6)).matvec(x)
    np.testing.assert_allclose(found, matrix @ x, atol=1e-3)


def test_the_kaiser_form_is_squashed_along_the_line_of_sight():
    prior, lines = PowerSpectrumPrior(SPECTRA["gaussian"], kaiser=1.5), bundle(3, 5, width=2)
    along, across = np.meshgrid(*[np.arange(0.01, 7, 0.02)] * 2)
    k = np.hypot(along, across)
    weight = SPECTRA["gaussian"](k) * (1 + 1.5 * (along / k) ** 2) ** 2 * across
    weight *= 0.02**2 / (2 * np.pi**2)
    apart = points_of(lines) - points_of(lines)[0]
    r, z = np.hypot(*apart[:, :2].T), apart[:, 2]
    expected = [
        (weight * j0(across * a) * np.cos(along * b)).sum() for a, b in zip(r, z, strict=True)
    ]
    np.testing.assert_allclose(prior.covariance(lines).todense()[0], expected, atol=1e-3)
    np.testing.assert_allclose(prior.correlation(r, z) * expected[0], expected, atol=1e-3)


def test_separations_on_the_sky_are_chords():
    frame = mfinv.SkyFrame.around([10.0, 50.0], [0.0, 60.0], 2.3)
    lines = Lines(frame.xy([50.0, 50.03, 50.0], [60.0, 60.0, 60.02]), [0.0], frame)
    chords = np.linalg.norm(lines.positions - lines.positions[0], axis=1)
    column = prior_of("gaussian").covariance(lines).todense()[0]
    np.testing.assert_allclose(column / column[0], np.exp(-(chords**2) / 2), atol=2e-4)


def test_the_strong_prior_ties_the_velocity_to_the_density():
    lines = bundle(3, 100, step=0.3)
    prior = PowerSpectrumPrior(SPECTRA["gaussian"], 0.9).tied_to(lines)
    middle = Lines(lines.xy, lines.z[48:52])
    free = covariance_of("gaussian")(points_of(middle), points_of(lines))
    density = covariance_of("gaussian")(points_of(lines), points_of(lines))[:300, :300]
    expected = covariance_of("gaussian")(points_of(middle), points_of(middle))
    expected[12:, 12:] = free[12:, :300] @ np.linalg.solve(
        density + 1e-4 * np.eye(300), free[12:, :300].T
    )
    assert scaled_error(prior.covariance(middle, FIELDS).todense(), expected) < 0.02
    sigma = prior.sigma_on(middle, "velocity").ravel()
    np.testing.assert_allclose(sigma, np.sqrt(np.diag(expected))[12:], rtol=0.01)


@pytest.mark.parametrize("is_strong", [False, True])
def test_joint_draws_have_the_covariance(is_strong):
    lines = bundle(2, 4, step=0.9, width=2)
    prior = prior_of("gaussian").tied_to(lines) if is_strong else prior_of("gaussian")
    draws = prior.draw_jointly([(lines, field) for field in FIELDS], 3000, rng=0)
    found = np.cov(np.hstack([stack.reshape(3000, -1) for stack in draws]).T)
    assert scaled_error(found, prior.covariance(lines, FIELDS).todense()) < 0.08


@pytest.mark.parametrize(
    "frame", [None, mfinv.SkyFrame.around([0], [0], 2.3)], ids=["plane", "sky"]
)
def test_draws_by_plane_waves_have_the_covariance(monkeypatch, frame):
    monkeypatch.setattr(_by_modes, "_MOST_FACTORISED", 0)
    xy, offsets = bundle(20, width=2000).xy + np.array([0, 3000]), np.tile([0.8, 0.6], (20, 1))
    if frame is not None:  # far from the frame's equator, its x overstates distances
        offsets[:, 0] /= np.cos(xy[:, 1] / frame.radius)
    pairs = np.hstack([xy, xy + offsets]).reshape(40, 2)
    lines, prior = Lines(pairs, 0.9 * np.arange(400), frame), prior_of("gaussian")
    draws = np.array(prior.draw_jointly([(lines, field) for field in FIELDS], 2, rng=0))
    groups = draws.reshape(2, 40, 2, 200, 2).transpose(0, 2, 4, 1, 3).reshape(8, -1)
    pair = points_of(Lines([[0, 0], [0.8, 0.6]], lines.z[:2]))
    assert scaled_error(np.cov(groups), covariance_of("gaussian")(pair, pair)) < 0.08


def test_functions_and_tables_agree():
    k = np.geomspace(1e-3, 8, 200)
    power, expected = SPECTRA["gaussian"](k), math.sqrt(5 / (2 * np.pi) ** 1.5)
    one_at_a_time = lambda k: 5 * math.exp(-(k**2) / 2)  # noqa: E731
    for given in ((k, power), np.column_stack([k, power])[::-1], one_at_a_time):
        assert PowerSpectrumPrior(given).sigma_on(bundle()) == pytest.approx(expected, rel=1e-3)


def test_measured_covariances_give_the_variances_of_their_box():
    box = simulate.zeldovich((24, 24, 96), (12.0, 12.0, 48.0), 3.0, rng=0)
    prior = PowerSpectrumPrior.from_covariances(simulate.measure_covariances(box), box.size)
    survey = simulate.observe(box, mfinv.Linear(), [[1.0, 1.0]]).survey
    sigmas = [prior.attached(survey).sigma_on(survey, field) for field in FIELDS]
    np.testing.assert_allclose(sigmas, [box.log_density.std(), box.velocity.std()], rtol=0.15)


@pytest.mark.parametrize(
    ("power", "complaint"),
    [
        (lambda k: np.cos(k) * np.exp(-k), "not negative"),
        (lambda k: np.where(k > 1, np.nan, 1.0), "finite"),
        (lambda k: np.exp(k), "finite"),
        (lambda k: 1.0, "infinite variance"),
        (lambda k: (1 + k) ** -3.0, "infinite variance"),
        (lambda k: k**-3.0 * np.exp(-k), "infinite variance"),
        (lambda k: 0 * k, "zero"),
        (lambda k: k[:3], "shape"),
        (([1, 2, 3], [1, -1, 1]), "not negative"),
        (([1, 1, 3], [1, 1, 1]), "repeated"),
        (3.0, "function of k or a table"),
    ],
)
def test_impossible_spectra_are_refused(power, complaint):
    with pytest.raises(mfinv.InputError, match=complaint):
        PowerSpectrumPrior(power)


def test_an_infinite_velocity_variance_is_refused_only_where_it_is_needed():
    prior = PowerSpectrumPrior(lambda k: k**-2.0 * np.exp(-(k**2)))
    assert prior.sigma_on(bundle()) ** 2 == pytest.approx(np.pi**-1.5 / 4, rel=1e-3)
    with pytest.raises(mfinv.InputError, match="velocity has infinite variance"):
        prior.covariance(bundle(), FIELDS)
