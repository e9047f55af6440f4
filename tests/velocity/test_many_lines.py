"""PowerSpectrumPrior on more than a thousand lines, where its covariance is applied by levels."""

import dense
import numpy as np
import pytest
from scipy.linalg import solve
from scipy.spatial.distance import cdist
from velocity.linear_theory import FIELDS, SPECTRA, survey_on

import mfinv
from mfinv import Lines, PowerSpectrumPrior
from mfinv.operators import check_adjoint
from mfinv.priors import Accuracy

WINDOW, SKY = 2.0, mfinv.SkyFrame.around([0], [0], 2.4)
PRIOR = PowerSpectrumPrior(lambda k: 2 * np.pi**2 * np.exp(-k * WINDOW), growth_rate=0.9)


def closed_form(first, second, target, source):
    """The covariance under PRIOR, in which the velocity's falls only as 1 / distance."""
    across = cdist(target.positions, source.positions)[:, None, :, None]
    along = (target.z[:, None] - source.z)[:, None]
    s = np.hypot(across, along).clip(1e-3)
    mu, angle = along / s, np.arctan(s / WINDOW)
    if first == second == "log_density":
        values = 2 * WINDOW / (WINDOW**2 + s**2) ** 2
    elif first != second:
        infall = (angle - s * WINDOW / (s**2 + WINDOW**2)) / s**2
        values = 90 * infall * mu * (-1 if first == "velocity" else 1)
    else:
        shear = ((1 + 3 * (WINDOW / s) ** 2) * angle - 3 * WINDOW / s) / (2 * s)
        values = 90**2 * (angle / s / 3 - shear * (mu**2 - 1 / 3))
    return values.reshape(np.prod(target.shape), -1)


def scattered(n_lines, separation, z, frame=None, corner=(0, 0), seed=0):
    xy = np.random.default_rng(seed).uniform(0, separation * n_lines**0.5, (n_lines, 2))
    return Lines(xy + corner, z, frame)


# On the sky, the field lies far from the equator of the coordinates, and across their seam.
@pytest.mark.parametrize(
    ("frame", "corner"), [(None, (0, 0)), (SKY, (0.95, 0.25))], ids=["plane", "sky"]
)
def test_covariances_are_right_at_every_distance(frame, corner):
    corner = np.pi * SKY.radius * np.array(corner)
    source = scattered(1500, 25.0, 3.0 * np.arange(100), frame, corner)
    target = Lines(source.xy[::5] + 0.7, np.linspace(-200, 500, 41), frame)
    impulse = np.zeros(source.shape)
    impulse[5, 3] = 1
    point = Lines(source.xy[5], source.z[3:4], frame)
    is_far = np.repeat(cdist(target.positions, point.positions)[:, 0] > 500, len(target.z))
    for first, second in [FIELDS[:1] * 2, FIELDS, FIELDS[::-1], FIELDS[1:] * 2]:
        operator = PRIOR.cross_covariance(target, first, source, (second,), Accuracy(1e-6, 1.0))
        found, expected = (
            operator @ impulse.ravel(),
            closed_form(first, second, target, point)[:, 0],
        )
        assert abs(found - expected).max() < 1e-3 * abs(expected).max()
        if "velocity" in (first, second):
            assert dense.relative_error(found[is_far], expected[is_far]) < 3e-3
    check_adjoint(operator)


@pytest.mark.parametrize(("separation", "signal_to_noise"), [(15.0, 1.0), (2.0, 30.0)])
def test_maps_match_dense_algebra(separation, signal_to_noise):
    lines, rng = scattered(1050, separation, [0.0, 2.0]), np.random.default_rng(1)
    sigma = PRIOR.sigma_on(lines).item() / signal_to_noise
    matrix = closed_form(*FIELDS[:1] * 2, lines, lines) + sigma**2 * np.eye(2100)
    values = np.linalg.cholesky(matrix) @ rng.standard_normal(2100)
    posterior = mfinv.invert(survey_on(lines, values.reshape(-1, 2), sigma), mfinv.Linear(), PRIOR)
    assert posterior.data_covariance.prior.engine.name == "levels"
    target = scattered(40, 6 * separation, [-20.0, -0.4, 1.3, 5.0], seed=2)
    weights = solve(matrix, values, assume_a="pos")
    for field in FIELDS:
        expected = closed_form(field, FIELDS[0], target, lines) @ weights
        assert dense.relative_error(posterior.mean(target, field), expected.reshape(40, 4)) < 3e-3


def test_the_joint_covariance_in_redshift_space_is_that_of_a_bundle():
    prior = PowerSpectrumPrior(SPECTRA["cdm"], lambda k: 1 / (1 + k), kaiser=1.5)
    lines = scattered(1050, 3.0, 0.8 * np.arange(12))
    joint = prior.covariance(lines, FIELDS)
    x, y = np.zeros((2, 2, *lines.shape))
    x[:, :60], y[:] = np.random.default_rng(0).standard_normal((2, 2, 1, 12))
    x[1] /= 100
    found = (joint @ x.ravel()).reshape(x.shape)
    assert np.vdot(y, found) == pytest.approx(np.vdot(x, joint @ y.ravel()), rel=1e-9)
    for field, values in zip(FIELDS, found, strict=True):
        bundle = prior.cross_covariance(
            lines.select(slice(200)), field, lines.select(slice(60)), FIELDS
        )
        assert dense.relative_error(values[:200].ravel(), bundle @ x[:, :60].ravel()) < 3e-3


@pytest.mark.parametrize("signal_to_noise", [1.0, 1e4])
def test_waves_that_have_no_power_get_far_less_than_the_noise(signal_to_noise):
    """Under a smooth spectrum on crowded lines, nothing else hides what the meshes miss."""
    prior, axis = PowerSpectrumPrior(lambda k: k * np.exp(-25 * k**2)), np.arange(-16.0, 17)
    lines = Lines(mfinv.Grid(axis, axis, axis).xy, np.arange(-36.0, 37))
    covariance = prior.covariance(lines, accuracy=Accuracy(1e-7, signal_to_noise))
    envelope = np.exp(-np.square(lines.xy).sum(axis=1)[:, None] / 40 - lines.z**2 / 80)
    noise = prior.sigma_on(lines).item() ** 2 / signal_to_noise
    for k in (1.6, 2.0):
        wave = (envelope * np.cos(k * lines.z)).ravel()
        assert abs(wave @ (covariance @ wave) / (wave @ wave)) < 0.02 * noise


def test_exact_data_and_a_field_without_flows_are_served_too():
    lines, still = scattered(1050, 9.0, [0.0]), PowerSpectrumPrior(SPECTRA["cdm"], 0.0)
    assert not (still.cross_covariance(lines, "velocity", lines) @ np.ones(1050)).any()
    values = np.random.default_rng(0).standard_normal(lines.shape)
    posterior = mfinv.invert(survey_on(lines, values, 0.0), mfinv.Linear(), still)
    np.testing.assert_allclose(posterior.mean(lines), values, atol=1e-4)
