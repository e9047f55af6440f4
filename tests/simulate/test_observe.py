import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import mfinv
from mfinv import InputError, TooLargeError, simulate

MODEL = mfinv.LowResolution(0.3, 1.7)


@pytest.fixture(scope="module")
def box():
    return simulate.lognormal((12, 16, 64), (6.0, 8.0, 16.0), rng=0, smoothing=0.4)


def test_a_lattice_of_sightlines_sees_the_columns_of_the_box(box):
    xy = simulate.regular_sightlines(box, spacing=2.0)
    mock = simulate.observe(box, MODEL, xy, snr=None)
    density = box.density[1::4, 1::4].reshape(12, 64)
    np.testing.assert_allclose(mock.log_density, np.log(density), atol=1e-12)
    np.testing.assert_array_equal(mock.velocity, box.velocity[1::4, 1::4].reshape(12, 64))
    np.testing.assert_allclose(mock.survey.values, np.exp(-0.3 * density**1.7).ravel())
    assert not mock.survey.sigma.any()
    assert mock.survey.kms_per_mpc == box.kms_per_mpc


def test_a_bundle_lies_in_the_middle():
    xy = simulate.regular_sightlines((10, 20), spacing=2, n=3)
    np.testing.assert_allclose(xy[[0, 4, 8]], [[3, 8], [5, 10], [7, 12]])


def test_random_sightlines_and_pixels_interpolate_the_periodic_box(box):
    xy = simulate.random_sightlines(box, 200, rng=0)
    assert ((xy.max(axis=0) > [5.8, 7.8]) & (xy.max(axis=0) < [6, 8])).all()
    mock = simulate.observe(box, mfinv.Linear(), xy, snr=None, pixel=0.2)
    grid = mfinv.Grid.of_cells((14, 18, 66), (7, 9, 16.5), origin=(-0.5, -0.5, -0.25))
    exact = RegularGridInterpolator((grid.x, grid.y, grid.z), np.pad(box.log_density, 1, "wrap"))
    assert mock.survey.quantity == "log_density"
    np.testing.assert_allclose(mock.survey.values, exact(mock.survey.points), atol=1e-7)
    np.testing.assert_allclose(mock.log_density.ravel(), mock.survey.values)


def test_noise_follows_the_papers_law(box):
    xy, snr = simulate.random_sightlines(box, 100, rng=0), np.linspace(3, 50, 100)
    mock, again = (simulate.observe(box, MODEL, xy, snr=snr, floor=0.02, rng=1) for _ in range(2))
    sigma = np.sqrt((mock.noiseless / snr[:, None]) ** 2 + 0.02**2).ravel()
    np.testing.assert_allclose(mock.survey.sigma, sigma)
    assert np.std((mock.survey.values - mock.noiseless.ravel()) / sigma) == pytest.approx(
        1, abs=0.03
    )
    np.testing.assert_array_equal(mock.survey.values, again.survey.values)

    depth = simulate.observe(box, MODEL, xy, snr=snr, floor=0.02, quantity="optical_depth")
    clear = mock.noiseless.ravel() > 1e-6
    np.testing.assert_allclose(
        depth.survey.sigma[clear], sigma[clear] / mock.noiseless.ravel()[clear]
    )


def test_a_bulk_flow_shifts_the_lines_round_the_box(box):
    speed = 5 * 0.25 * box.kms_per_mpc  # five cells
    flowing = simulate.Box(box.density, np.full(box.shape, speed), box.size, 2, box.kms_per_mpc)
    xy, model = [[1.0, 2.0], [4.0, 3.0]], mfinv.Thermal(0.3)
    still = simulate.observe(flowing, model, xy)
    for moving in (
        simulate.observe(flowing, model, xy, peculiar_velocities=True),
        simulate.observe(flowing, mfinv.Thermal(0.3, velocity="floating"), xy),
    ):
        np.testing.assert_allclose(moving.noiseless, np.roll(still.noiseless, 5, axis=1), atol=1e-3)
    assert np.abs(moving.noiseless - still.noiseless).max() > 0.1


def test_mock_sightlines_have_the_priors_covariance():
    prior = mfinv.SeparablePrior(0.5, mfinv.Exponential(1.0), mfinv.Exponential(2.0), mean=-0.2)
    xy, z = simulate.regular_sightlines(20, spacing=2), np.arange(400.0)
    mock = simulate.mock_sightlines(prior, MODEL, xy, z, rng=0)
    field = (mock.log_density.reshape(10, 10, 400) + 0.2) / 0.5
    assert np.mean(field**2) == pytest.approx(1, abs=0.05)
    assert np.mean(field[1:] * field[:-1]) == pytest.approx(np.exp(-1), abs=0.04)
    assert np.mean(field[..., 1:] * field[..., :-1]) == pytest.approx(np.exp(-1), abs=0.04)
    np.testing.assert_allclose(mock.noiseless, np.exp(-0.3 * np.exp(1.7 * mock.log_density)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"xy": 9}, "see regular_sightlines"),
        ({"snr": 0}, "snr must be positive"),
        ({"snr": [1, 2, 3]}, "there are 1 sightlines"),
        ({"pixel": 17}, "longer than the box"),
        ({"peculiar_velocities": True}, "use Thermal"),
        ({"model": mfinv.Thermal(0.3, velocity=10.0)}, "its own velocities"),
        ({"model": mfinv.Linear(), "quantity": "flux"}, "log density itself"),
    ],
)
def test_bad_input_names_its_cause(box, arguments, message):
    with pytest.raises(InputError, match=message):
        simulate.observe(**{"box": box, "model": MODEL, "xy": [[1, 1]]} | arguments)


def test_impossible_surveys_are_refused(box):
    with pytest.raises(InputError, match="do not fit"):
        simulate.regular_sightlines(box, spacing=2, n=4)
    with pytest.raises(TooLargeError):
        simulate.observe(box, MODEL, [[1, 1]], pixel=1e-12)
