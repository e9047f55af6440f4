import numpy as np
import pytest

import mfinv
from mfinv import InputError

PRIOR = mfinv.ForestPrior(2.4)
PIXEL = 0.55


def write(path, xy, z, values, sigma, name="delta"):
    columns = np.broadcast_arrays(xy[:, :1], xy[:, 1:], z, values, sigma)
    rows = np.column_stack([column.ravel() for column in columns])
    np.savetxt(path, rows[~np.isnan(rows[:, 3])], header=f"x y z {name} sigma")
    return path


def smooth_map(survey, pixel, length):
    model = mfinv.Linear(mfinv.Instrument(140.0, pixel * survey.kms_per_mpc))
    posterior = mfinv.invert(survey.with_continuum_sigma(np.inf, 1), model, PRIOR, 1e-4)
    return posterior.smoothed(length).mean(mfinv.Grid([10, 30], [10, 30], np.arange(0, 400, 9.0)))


def fine_and_binned_maps(tmp_path, seed):
    rng = np.random.default_rng(seed)
    xy, z = rng.uniform(0, 40, (24, 2)), PIXEL * np.arange(750)
    sigma = rng.lognormal(-0.5, 0.7, (24, 1)) * (1 + 2 * (np.arange(750) % 200 < 4))
    values = PRIOR.observed_through(0.6, PIXEL).draw_jointly(
        [(mfinv.Lines(xy, z), "observed")], 1, rng
    )[0][0]
    values += sigma * rng.standard_normal(values.shape)
    start, masked = rng.uniform(0, 100, (24, 1)), rng.uniform(0, 1000, (24, 1))
    values[(z < start) | (z > start + 310) | (abs(z - masked) < 8)] = np.nan
    path = write(tmp_path / "pixels.txt", xy, z, values, sigma)
    fine, wide = mfinv.read(path), mfinv.read(path, bin_width=6.0)
    assert wide.n_pixels < fine.n_pixels / 10
    return smooth_map(fine, PIXEL, 12.0), smooth_map(wide, 6.0, 12.0)


def test_bins_of_half_the_smoothing_change_a_map_by_under_two_per_cent(tmp_path):
    # One such map has so few independent places that its change ranges from 1.1 to 2.6%.
    maps = np.array([fine_and_binned_maps(tmp_path, seed) for seed in range(4)])
    assert np.linalg.norm(maps[:, 1] - maps[:, 0]) < 0.02 * np.linalg.norm(maps[:, 0])


def test_noise_stays_white_and_of_the_stated_size(tmp_path):
    rng = np.random.default_rng(1)
    xy, z = rng.uniform(0, 99, (20, 2)), 0.5 * np.arange(1600)
    path = write(tmp_path / "noise.txt", xy, z, 3 * rng.standard_normal((20, 1600)), 3.0)
    survey = mfinv.read(path, bin_width=4.0)
    white = survey.values / survey.sigma
    assert np.median(survey.sigma) == pytest.approx(3 / 8**0.5, rel=0.01)
    assert white.std() == pytest.approx(1, abs=0.04)
    assert abs(np.mean(white[1:] * white[:-1])) < 0.05  # a quarter, were they not whitened


def test_a_spike_is_dropped_and_a_lone_pixel_kept(tmp_path):
    values = np.full((2, 100), 0.25)
    values[0, 50], values[1, 1:] = 40.0, np.nan
    path = write(tmp_path / "spike.txt", np.eye(2), 0.5 * np.arange(100), values, 0.3)
    survey = mfinv.read(path, bin_width=4.0)
    np.testing.assert_allclose(survey.values, 0.25)
    assert survey.n_sightlines == 2
    assert any("too wild" in note for note in survey.notes)


def test_real_deltas_share_one_lattice_and_keep_their_facts(data):
    files = sorted(data.glob("**/delta-*.fits.gz"))[0]
    fine, wide = (mfinv.read(files, bin_width=width, cosmology=0.3) for width in (None, 5.0))
    np.testing.assert_allclose(wide.z / 5, np.rint(wide.z / 5), atol=1e-9)
    assert wide.n_sightlines == fine.n_sightlines
    np.testing.assert_array_equal(wide.continuum_sigma, fine.continuum_sigma)


@pytest.mark.parametrize(
    ("name", "width", "fault"),
    [
        ("flux", 4.0, "only flux contrast"),
        ("delta", 1.5, "at least twice"),
        ("delta", 0, "bin_width"),
    ],
)
def test_what_cannot_be_binned_is_refused(tmp_path, name, width, fault):
    path = write(tmp_path / "pixels.txt", np.eye(2), np.arange(30.0), 0.5, 0.1, name)
    with pytest.raises(InputError, match=fault):
        mfinv.read(path, bin_width=width)
