from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import mfinv
from mfinv.cli import main
from mfinv.io import read_map

GRAVITY = ["map", "pixels.txt", "--model", "gravity", "--reference-redshift", "2.4"]
SHORT = ["--chains", "2", "--chain-steps", "90"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x, y, z = np.mgrid[0:7:3, 0:7:3, 0:24:2].reshape(3, -1)
    flux = np.exp(-0.25 * np.exp(np.sin(z / 3))) + rng.normal(0, 0.1, x.size)
    np.savetxt("pixels.txt", np.c_[x, y, z, flux, 0 * x + 0.1], header="x y z flux sigma")
    np.savetxt("galaxies.txt", [[1, 2, 5], [4, 4, 4], [99, 0, 0]], header="x y z")
    u = np.arange(40) * 5.0
    flux = rng.normal(mfinv.forward(mfinv.Thermal(0.4), u / 100, np.sin(u / 30)), 0.25)
    columns = np.c_[4200 * np.exp(u / 299_792.458), flux, 0 * u + 0.25]
    np.savetxt("quasar.txt", columns, header="wavelength flux sigma")


def absorbs_at_the_peak(map, layer, sign):
    profile = sign * map[layer].mean(axis=(0, 1))
    return np.corrcoef(profile, np.sin(map.grid.z / 3))[0, 1] > 0.7


def test_gravity_gives_every_field_with_errors_and_admits_a_short_run(capsys):
    options = ["--cell", "2.5", "--errors", "--samples", "2", "--galaxies", "galaxies.txt"]
    main([*GRAVITY, *SHORT, *options, "--smooth-map", "1", "--save", "fit.h5"])
    map, printed = read_map("map.fits"), capsys.readouterr()
    assert {"std", "density_std", "velocity_std", "initial", "samples"} < set(map.layers)
    assert absorbs_at_the_peak(map, "mean", -1) and absorbs_at_the_peak(map, "density", 1)
    assert not map.settings["converged"] and "has not converged" in printed.err
    assert "galaxy_bias" in printed.out
    assert main(["info", "fit.h5"]) == main(["plot", "map.fits", "--layer", "density"]) == 0
    assert main(["plot", "fit.h5"]) == 0 and Path("fit.png").exists()
    assert main(["plot", "fit.h5", "--layer", "density"]) != 0


def test_a_density_map_can_be_sampled_and_resumed(capsys):
    options = ["--model", "low-resolution", "--sample-posterior", "--errors", "--voxel", "3"]
    options += ["--chains", "2", "--chain-steps", "40", "--no-picture", "--checkpoint", "chains.h5"]
    for is_resumed in (False, True):
        main(["map", "pixels.txt", *options])
        printed = "".join(capsys.readouterr())
        assert ("resumed from a checkpoint" in printed) == is_resumed
        assert "raise --chain-steps" in printed
    map = read_map("map.fits")
    assert absorbs_at_the_peak(map, "mean", 1) and "2 chains" in map.settings["sampling"]
    assert 0 < np.median(map["std"]) < map.settings["prior_sigma"]


def test_a_spectrum_has_errors_from_a_gaussian_or_from_samples():
    main(["spectrum", "quasar.txt", "--errors", "-o", "gaussian.csv", "--no-picture"])
    main(["spectrum", "quasar.txt", "--sample-posterior", "--chains", "2", "--chain-steps", "200"])
    gaussian, sampled = Table.read("gaussian.csv"), Table.read("density.fits")
    assert np.median(sampled["log_density_std"] / gaussian["log_density_std"]) == pytest.approx(
        1, abs=0.3
    )
    assert np.corrcoef(sampled["log_density"], gaussian["log_density"])[0, 1] > 0.8


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        (GRAVITY[:4], "redshift is not known"),
        ([*GRAVITY, "--cell", "0.001"], "too large"),
        ([*GRAVITY, "--length", "3"], "does not go with"),
        ([*GRAVITY, "-o", "map.npy"], "four fields"),
        (["map", "pixels.txt", "--galaxies", "galaxies.txt"], "redshift is not known"),
        (["map", "pixels.txt", *SHORT], "belongs to --sample-posterior"),
        (["spectrum", "quasar.txt", *SHORT], "belongs to --sample-posterior"),
    ],
)
def test_refusals(command, complaint, capsys):
    assert main(command) != 0
    assert complaint in capsys.readouterr().err
