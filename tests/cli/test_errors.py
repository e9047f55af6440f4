import dense
import dense_errors as exact
import numpy as np
import pytest
from matplotlib import pyplot

import mfinv
from mfinv.cli import main
from mfinv.io import Map, read_map


@pytest.mark.parametrize(("config", "name"), [("covar", "map_covar"), ("noise", "map_covar_nd")])
def test_dachshunds_error_files(config, name, data, tmp_path, monkeypatch):
    folder = data / "stripe82" / "errors"
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pixel_data.bin").symlink_to(folder / "pixel_data.bin")
    assert main(["dachshund", str(folder / f"{config}.cfg")]) == 0
    expected = np.fromfile(folder / f"dachshund_{name}.bin")
    assert dense.relative_error(np.fromfile(f"{name}.bin"), expected) < 2e-3
    assert {path.name for path in tmp_path.iterdir()} == {
        "pixel_data.bin",
        "map.bin",
        f"{name}.bin",
    }


@pytest.fixture
def mock(tmp_path, monkeypatch):
    """Pixels drawn from a known prior, with errors quoted at half their size."""
    monkeypatch.chdir(tmp_path)
    prior = mfinv.SeparablePrior(0.2, mfinv.Gaussian(3.0), mfinv.Gaussian(4.0))
    grid, rng = mfinv.Grid(*[np.arange(0, 16, 4.0)] * 2, np.arange(80.0)), np.random.default_rng(0)
    delta = prior.draw(grid, rng=rng).ravel() + 0.1 * rng.standard_normal(grid.size)
    rows = np.column_stack([dense.grid_points(grid), delta, np.full(grid.size, 0.05)])
    np.savetxt("pixels.txt", rows, header="x y z delta sigma")
    return rows


FIT = ["map", "pixels.txt", "--sigma-floor", "0", "--voxel", "4"]
TRUE = ["--length", "4", "--length-along", "3", "--prior-sigma", "0.2", "--noise-scale", "2"]


@pytest.mark.parametrize("output", ["map.fits", "map.h5"])
def test_errors_and_samples_are_written(output, mock):
    assert main([*FIT, *TRUE, "--errors", "--samples", "40", "-o", output, "--no-picture"]) == 0
    map = read_map(output)
    survey = mfinv.Survey.from_pixels(*mock.T[:4], 0.1)
    covariance = dense.separable(0.2, dense.gaussian(3.0), dense.gaussian(4.0))
    expected = exact.posterior_std(covariance, survey, dense.grid_points(map.grid), 0.2)
    assert exact.rms_ratio(map["std"], expected) < 1e-3
    assert map["samples"].shape == (40, *map.grid.shape)
    assert np.std((map["samples"] - map["mean"]) / map["std"]) == pytest.approx(1, abs=0.03)


def test_verbose_tells_the_methods_and_leaves_no_trace(mock, capsys):
    assert main([*FIT, *TRUE, "--errors", "--no-picture", "--verbose"]) == 0
    log = capsys.readouterr().err
    assert "preconditioner: " in log and "errors: exact, because" in log and " took " in log
    assert "verbose" not in read_map("map.fits").settings["options"]
    assert main([*FIT, *TRUE, "--no-picture"]) == 0
    assert "preconditioner: " not in capsys.readouterr().err


def test_a_smoothed_map_has_the_errors_of_its_smoothed_samples(mock):
    assert (
        main([*FIT, *TRUE, "--errors", "--samples", "60", "--smoothing", "5", "--no-picture"]) == 0
    )
    map = read_map("map.fits")
    assert np.std((map["samples"] - map["mean"]) / map["std"]) == pytest.approx(1, abs=0.08)


def test_fit_prior_prints_options_that_make_the_same_map(mock, capsys):
    assert main([*FIT, "--fit-prior", "--no-picture"]) == 0
    learned = read_map("map.fits")
    found = [learned.settings[n] for n in ("length", "length_along", "prior_sigma", "noise_scale")]
    assert found == pytest.approx([4, 3, 0.2, 2], rel=0.15)
    (line,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("options"))
    assert main([*FIT, *line.split()[1:], "--no-picture", "-o", "again.h5"]) == 0
    np.testing.assert_allclose(read_map("again.h5")["mean"], learned["mean"], atol=1e-12)


def test_significance_is_drawn():
    grid = mfinv.Grid.of_cells((4, 4, 6), (4, 4, 6))
    mean = np.broadcast_to(np.arange(6.0), grid.shape)
    map = Map(grid, {"mean": mean, "std": 0 * mean + 0.5}, settings={"prior_mean": 1.0})
    drawn = mfinv.plot.slices(map, "significance").axes[0].collections[0].get_array()
    np.testing.assert_allclose(drawn[0], [-2, 0, 2, 4, 6, 8])
    (outline,) = (c for c in mfinv.plot.slices(map).axes[0].collections if hasattr(c, "levels"))
    assert outline.get_paths()[0].vertices[:, 0].max() == pytest.approx(2.5)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--errors", "-o", "map.npy"], "cannot hold errors"),
        (["--samples", "0"], "--samples must be at least 1"),
        (["--samples", "1000000000"], "too large"),
        (["--fit-prior", "--velocity", "strong"], "separable prior"),
    ],
)
def test_impossible_options_are_refused(options, message, mock, capsys):
    assert main([*FIT, *options]) == 1
    assert message in capsys.readouterr().err
