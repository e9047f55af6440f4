"""Files of every released format must open, whole, in every later version.

Each folder in stored/ was written once, by running this file, and is never written again.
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

STORED = Path(__file__).with_name("stored")
VERSIONS = sorted(STORED.glob("version_*"))
GRID = mfinv.Grid([0.0, 1.0], [0.5], [0.4, 1.2, 2.0])
FLUX = [[0.9, 0.7, 0.4, 0.6, np.nan, 0.8], [np.nan] * 6, [0.8, 0.6, 0.5, 0.7, 0.9, 0.95]]
SURVEY = mfinv.Survey.from_arrays([[0, 0], [5, 5], [1, 1]], np.arange(6) * 0.4, FLUX, 0.05)
SIMPLE = (SURVEY, mfinv.LowResolution(0.4), mfinv.SeparablePrior(0.7, mfinv.Gaussian(0.5)))


def summary(posterior):
    fields = [*posterior.prior.fields]
    return {
        **{field: posterior.mean(GRID, field).tolist() for field in fields},
        "std": posterior.std(GRID).tolist(),
        "prediction": posterior.prediction.tolist(),
        "reduced_chi2": posterior.reduced_chi2,
        "cg_iterations": posterior.cg_iterations,
    }


@pytest.fixture(params=VERSIONS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


@pytest.mark.parametrize("name", ["linear", "low_resolution", "floating"])
def test_posteriors(folder, expected, name):
    found = summary(mfinv.load(folder / f"{name}.h5"))
    for key, values in expected[name].items():
        np.testing.assert_allclose(found[key], values, rtol=1e-4, atol=1e-6, err_msg=key)


@pytest.mark.parametrize("name", ["map.fits", "map.h5"])
def test_maps(folder, expected, name):
    cube = io.read_map(folder / name)
    np.testing.assert_array_equal(cube["mean"], expected["low_resolution"]["log_density"])
    np.testing.assert_array_equal(cube.grid.z, GRID.z)
    assert (cube.frame.dec, cube.settings, cube.notes) == (2.0, {"tol": 0.001}, ("a note",))


def test_box_and_pixel_table(folder):
    box = simulate.Box.load(folder / "box.h5")
    np.testing.assert_array_equal(box.velocity.ravel(), np.arange(8))
    assert (box.density.max(), box.kms_per_mpc) == (1, 110)
    np.testing.assert_array_equal(mfinv.read(folder / "survey.h5").values, SURVEY.values)


def test_checkpoint(folder, tmp_path):
    path = shutil.copy(folder / "checkpoint.h5", tmp_path)
    assert len(mfinv.invert(*SIMPLE, checkpoint=path).history) == 1


def write(folder):
    """Between them these fits hold every class that a file can."""
    from mfinv.models._amplitude import AmplitudeTable

    folder.mkdir(parents=True)
    frame = mfinv.SkyFrame.around(150.0, 2.0, 2.3, line_of_sight="velocity")
    on_sky = dataclasses.replace(SURVEY, frame=frame).with_notes("a note")
    spectrum = mfinv.PowerSpectrumPrior(([0.05, 0.5, 2.0, 5.0], [3.0, 3.0, 0.3, 1e-4]), 0.3)
    fits = {
        "linear": mfinv.invert(
            SURVEY.with_values(SURVEY.values - 0.7, quantity="delta"),
            mfinv.Linear(),
            mfinv.SeparablePrior(0.3, mfinv.Gaussian(0.5), mfinv.Exponential(2.0)),
        ),
        "low_resolution": mfinv.invert(
            on_sky,
            mfinv.LowResolution(AmplitudeTable(np.array([2.0, 3.0]), np.array([0.3, 0.9]))),
            mfinv.SeparablePrior(0.7, mfinv.Matern(0.8), mfinv.Gaussian(2.0), np.arange(6) / 10),
            tol=1e-3,
        ),
        "floating": mfinv.invert(
            on_sky,
            mfinv.Thermal(
                mfinv.models.Amplitude(0.4, 2.3),
                1e5,
                0.2,
                "floating",
                "voigt",
                mfinv.Instrument(20),
            ),
            mfinv.ConstrainedPrior(spectrum, [[0.5, 0.5, 1.0]], [0.3], 0.2),
            robust=True,
            annealing=(3,),
        ),
    }
    for name, fit in fits.items():
        fit.save(folder / f"{name}.h5")
    (folder / "expected.json").write_text(json.dumps({k: summary(v) for k, v in fits.items()}))
    layers = {"mean": fits["low_resolution"].mean}
    for name in ("map.fits", "map.h5"):
        io.write_map(folder / name, io.Map.of_survey(on_sky, GRID, layers, settings={"tol": 1e-3}))
    cells = np.arange(8.0).reshape(2, 2, 2)
    simulate.Box(np.ones_like(cells), cells, (2, 2, 2), kms_per_mpc=110).save(folder / "box.h5")
    io.write_survey(folder / "survey.h5", SURVEY)
    mfinv.invert(*SIMPLE, checkpoint=folder / "checkpoint.h5")


if __name__ == "__main__":
    write(STORED / f"version_{sys.argv[1]}")
