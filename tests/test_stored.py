"""Files of every released format must open, whole, in every later version.

Each folder in stored/ holds the formats that were new or changed in one release. It was written
once, by running this file as it then stood, and is never written again.
"""

import dataclasses
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import mfinv
from mfinv import io, simulate
from mfinv.survey import with_errors

STORED = Path(__file__).with_name("stored")
VERSIONS = sorted(STORED.glob("version_*"))
GRID = mfinv.Grid([0.0, 1.0], [0.5], [0.4, 1.2, 2.0])
FLUX = [[0.9, 0.7, 0.4, 0.6, np.nan, 0.8], [np.nan] * 6, [0.8, 0.6, 0.5, 0.7, 0.9, 0.95]]
SURVEY = mfinv.Survey.from_arrays([[0, 0], [5, 5], [1, 1]], np.arange(6) * 0.4, FLUX, 0.05)
SIMPLE = (SURVEY, mfinv.LowResolution(0.4), mfinv.SeparablePrior(0.7, mfinv.Gaussian(0.5)))


def summary(result):
    found = {field: result.mean(GRID, field).tolist() for field in result.prior.fields}
    found["std"] = result.std(GRID).tolist()
    for name in ("prediction", "reduced_chi2", "cg_iterations", "shared_noise", "n_draws"):
        if hasattr(result, name):
            found[name] = np.asarray(getattr(result, name)).tolist()
    return found


FIRST, SECOND = STORED / "version_1", STORED / "version_2"
EXPECTED = {
    folder / f"{name}.h5": values
    for folder in VERSIONS
    for name, values in json.loads((folder / "expected.json").read_text()).items()
}
STATED = dataclasses.replace(SURVEY, fwhm=np.array([150, np.nan])).with_continuum_sigma(
    [[np.inf, 0.1]], 1
)
CHAINS = {"n_chains": 2, "n_effective": 10, "max_steps": 150}


@pytest.mark.parametrize("path", EXPECTED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_posteriors_and_ensembles(path):
    found = summary(mfinv.load(path))
    for key, values in EXPECTED[path].items():
        np.testing.assert_allclose(found[key], values, rtol=1e-4, atol=1e-6, err_msg=key)


@pytest.mark.parametrize("name", ["map.fits", "map.h5"])
def test_maps(name):
    cube = io.read_map(FIRST / name)
    np.testing.assert_array_equal(
        cube["mean"], EXPECTED[FIRST / "low_resolution.h5"]["log_density"]
    )
    np.testing.assert_array_equal(cube.grid.z, GRID.z)
    assert (cube.frame.dec, cube.settings, cube.notes) == (2.0, {"tol": 0.001}, ("a note",))


def test_box_and_pixel_table():
    box = simulate.Box.load(FIRST / "box.h5")
    np.testing.assert_array_equal(box.velocity.ravel(), np.arange(8))
    assert (box.density.max(), box.kms_per_mpc) == (1, 110)
    np.testing.assert_array_equal(mfinv.read(FIRST / "survey.h5").values, SURVEY.values)


def test_checkpoint(tmp_path):
    path = shutil.copy(FIRST / "checkpoint.h5", tmp_path)
    assert len(mfinv.invert(*SIMPLE, checkpoint=path).history) == 1


def test_pixel_table_with_continuum_and_resolution():
    survey = mfinv.read(SECOND / "survey.h5")
    np.testing.assert_array_equal(survey.continuum_sigma, STATED.continuum_sigma)
    np.testing.assert_array_equal(survey.fwhm, STATED.fwhm)


@pytest.mark.filterwarnings("ignore::mfinv.ConvergenceWarning")
def test_chains_carry_on_with_their_own_seed(tmp_path):
    path = shutil.copy(SECOND / "chains.h5", tmp_path)
    resumed = mfinv.sample_posterior(*SIMPLE, rng=5, checkpoint=path, **CHAINS)
    expected = EXPECTED[SECOND / "ensemble.h5"]["log_density"]
    np.testing.assert_allclose(resumed.mean(GRID), expected, rtol=1e-4)


def write(folder):
    """With the earlier folders, these hold every class that a file can."""
    contrast = STATED.with_values(SURVEY.values - 0.7, quantity="delta")
    contrast = dataclasses.replace(contrast, source_redshift=np.array([2.6, np.nan]))
    points = [[0.5, 0.5, 0.3], [0.2, 0.9, 1.8], [0.9, 0.1, 1.0]]
    tracers = with_errors(mfinv.Tracers(points, [200, 250, 300], 2.0, offset=30), {"bias": 0.3})
    linear = mfinv.Linear(mfinv.Instrument(100)), mfinv.ForestPrior(2.4, 0.15, at_z=1.0)
    gravity = mfinv.Gravity(mean_flux=0.8), mfinv.InitialConditions(2.4, cell=2.5)
    folder.mkdir(parents=True)
    results = {
        "tracers": mfinv.invert(contrast, *linear, tracers=tracers),
        "gravity": mfinv.sample_posterior(
            contrast, *gravity, tracers=tracers, **CHAINS | {"max_steps": 8}
        ),
    }
    for name, result in results.items():
        result.save(folder / f"{name}.h5")
    (folder / "expected.json").write_text(json.dumps({k: summary(v) for k, v in results.items()}))


if __name__ == "__main__":
    write(STORED / f"version_{sys.argv[1]}")
