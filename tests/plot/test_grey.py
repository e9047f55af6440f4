"""The grey follows the share of the prior's variance that the data determine."""

import dataclasses

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

import mfinv
from mfinv import Grid, SkyFrame, Survey, plot
from mfinv.io import Map, read_map, write_map

pytestmark = pytest.mark.filterwarnings("ignore::mfinv.MfinvWarning")


def clarity_of(map, **options):
    figure = plot.slices(map, zoom=False, **options)
    pyplot.close(figure)
    return figure.axes[0].images[1].get_array()


@pytest.mark.parametrize("smoothing", [None, 1.5])
def test_the_share_is_that_of_dense_algebra_even_at_the_faces(smoothing, tmp_path):
    rng = np.random.default_rng(0)
    xy, values = rng.uniform(0, 4, (4, 2)), rng.normal(0, 0.2, (4, 10))
    survey = Survey.from_arrays(xy, np.arange(10), values, 0.1, "delta")
    options = {"length": 2.0, "prior_sigma": 0.2, "sigma_floor": 0.0, "smoothing": smoothing}
    write_map(tmp_path / "map.fits", mfinv.make_map(survey, errors=True, **options))
    map = read_map(tmp_path / "map.fits")

    def covariance(a, b):
        return 0.04 * np.exp(-cdist(a, b, "sqeuclidean") / 8)

    grid, pixels = map.grid, survey.points
    voxels = np.stack(np.meshgrid(grid.x, grid.y, grid.z, indexing="ij"), -1).reshape(-1, 3)
    units = np.eye(grid.size).reshape(-1, *grid.shape)
    smooth = gaussian_filter(units, smoothing or 0, axes=(1, 2, 3)).reshape(grid.size, -1).T
    cross = smooth @ covariance(voxels, pixels)
    explained = cross * np.linalg.solve(covariance(pixels, pixels) + 0.01 * np.eye(40), cross.T).T
    prior = np.einsum("ij,ij->i", smooth @ covariance(voxels, voxels), smooth)
    error = map.determined.ravel() - explained.sum(axis=1) / prior
    assert np.sqrt(np.mean(error**2)) < (0.03 if smoothing else 0.002)


@pytest.mark.parametrize("is_stored", [True, False])
def test_redshifts_with_no_pixel_are_grey_although_the_prior_grows(is_stored):
    frame, rng = SkyFrame.around(150, 2, 2.8), np.random.default_rng(0)
    near, far = (frame.z(redshift) + 4.0 * np.arange(12) for redshift in (2.1, 3.5))
    xy = np.array([[0, 0], [4, 0], [0, 4]])
    values = rng.normal(0, 0.2, (3, 24))
    survey = Survey.from_arrays(xy, np.r_[near, far], values, 0.05, "delta", frame=frame)
    known = {"bias": 0.15, "kaiser": 1.4, "nonlinearity": 1.0, "noise_scale": 1.0, "fwhm": 200}
    known |= {"own_sigma": 0.0, "broad_sigma": 0.0}
    map = mfinv.make_map(survey, errors=True, smoothing=4.0, voxel=5.0, **known)
    if not is_stored:
        map = dataclasses.replace(map, determined=None)
    clarity, z = clarity_of(map, y=0).max(axis=0), map.grid.z
    assert clarity[(z > near[-1] + 60) & (z < far[0] - 60)].max() < 0.1
    assert clarity[(z > far[0]) & (z < far[-1])].min() > 0.9


def test_gravitys_grey_does_not_fall_on_dense_gas():
    grid = Grid.of_cells((12, 12, 12), (12, 12, 12))
    dense = np.zeros(grid.shape)
    dense[4:8, :, 4:8] = 1
    layers = {"mean": -0.4 * dense, "std": 0.05 + 0.2 * dense, "initial": dense}
    assert clarity_of(Map(grid, layers)).min() == 1

    rng = np.random.default_rng(0)
    z = np.r_[0:20, 50:52]
    values = np.where(abs(z - 10) < 4, -0.5, 0.05) + rng.normal(0, 0.15, (25, len(z)))
    survey = Survey.from_arrays(rng.uniform(0, 10, (25, 2)), z, values, 0.15, "delta")
    options = {"reference_redshift": 2.4, "chain_steps": 800, "cell": 2.5, "voxel": 2.0}
    map = mfinv.make_map(survey, model="gravity", errors=True, **options)
    share = map.determined[2:-2, 2:-2].mean(axis=(0, 1))
    # Chains this short leave each plane's share uncertain by 0.2, so whole regions are compared.
    in_dense_gas, in_the_gap = share[abs(map.grid.z - 10) < 4], share[abs(map.grid.z - 35) < 9]
    assert in_dense_gas.mean() > in_the_gap.mean() + 0.1
