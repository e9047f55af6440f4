from pathlib import Path

import numpy as np
import pytest

import mfinv
from mfinv import InputError, simulate
from mfinv.cli import main
from mfinv.io._power_table import read_power

SMALL = ["simulate", "--shape", "12", "12", "32", "--steps", "4"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_files_hold_what_the_library_makes():
    assert main([*SMALL, "--sightlines", "9", "--snr", "10", "--rng", "4"]) == 0
    box = simulate.particle_mesh((12, 12, 32), (3, 3, 8), rng=4, n_steps=4)
    xy = simulate.random_sightlines(box, 9, rng=4)
    expected = simulate.observe(box, mfinv.LowResolution(0.22), xy[xy[:, 0].argsort()], snr=None)
    np.testing.assert_array_equal(simulate.Box.load("box.h5").density, box.density)
    survey = mfinv.read("survey.h5")
    assert (survey.quantity, survey.kms_per_mpc) == ("flux", box.kms_per_mpc)
    np.testing.assert_array_equal(survey.points, expected.survey.points)
    np.testing.assert_allclose(survey.sigma, np.hypot(expected.survey.values / 10, 0.01))
    assert np.std((survey.values - expected.survey.values) / survey.sigma) == pytest.approx(
        1, abs=0.15
    )


def test_map_and_plot_read_the_files():
    assert main([*SMALL, "--spacing", "0.5"]) == 0
    assert main(["map", "survey.h5", "-o", "map.h5", "--no-picture"]) == 0
    for name in ("box", "survey"):
        assert main(["plot", f"{name}.h5"]) == 0
        assert Path(f"{name}.png").stat().st_size > 10_000


def test_a_users_own_box_is_observed():
    np.save("rho.npy", np.full((4, 4, 16), 2))
    np.save("v.npy", np.full((4, 4, 16), 30))
    own = "--from rho.npy --velocity v.npy --size 4 --kms-per-mpc 110"
    options = "--model thermal --beta 0 --peculiar-velocities --snr 1e6 --floor 0 --spacing 2"
    assert main(["simulate", *own.split(), *options.split()]) == 0
    np.testing.assert_allclose(mfinv.read("survey.h5").values, np.exp(-0.22 * 4), rtol=1e-3)
    assert not Path("box.h5").exists()


def test_a_camb_table_sets_the_spectrum():
    k = np.geomspace(1e-4, 100, 400)
    universe = simulate.Universe("Planck18", sigma8=0.4)
    np.savetxt(
        "matterpower.dat", np.c_[k, universe.linear_power(1.0)(k)], "%15.6E", header="k/h  P"
    )
    options = "--method lognormal --shape 8 --cosmology Planck18 --power-redshift 1"
    assert main(["simulate", *options.split(), "--power", "matterpower.dat"]) == 0
    expected = simulate.lognormal(8, 2.0, rng=0, universe=universe)
    np.testing.assert_allclose(simulate.Box.load("box.h5").density, expected.density, rtol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "# 1:k (h/Mpc)  2:P (Mpc/h)^3\n 0.1 4000.5\n 1.5 31.25\n",
        "\ufeffP;k\r\n4000,5;0,1\r\n31,25;1,5\r\n",
        "k [h Mpc^-1],P,\n0.1,4000.5,\n1.5,31.25,\n",
    ],
)
def test_power_tables_are_read_however_they_were_saved(text):
    Path("power.txt").write_bytes(text.encode())
    table = read_power("power.txt")
    np.testing.assert_array_equal([table.k, table.power], [[0.1, 1.5], [4000.5, 31.25]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1 1 2\n0.2 3 4\n", "not the transfer file"),
        ("# k [1/Mpc]  P [Mpc^3]\n0.1 1\n0.2 3\n", "divide k by h"),
        ("0.1 1\n0.2 -3\n", "line 2: P.k. must be positive"),
        ("0.1 1\n0.2 3\n0.1 2\n", "line 3: k, the first column"),
        ("k,P\nabout 0.1,1\n0.2,3\n0.3,2\n", "line [23]"),
    ],
)
def test_doubtful_power_tables_are_refused(text, message):
    Path("power.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_power("power.txt")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--shape 20000", "GB of memory"),
        ("--shape 8 8", "one number or three"),
        ("--survey box.h5", "would overwrite"),
        ("--survey survey.fits", "name it .h5"),
        ("--peculiar-velocities", "needs --model thermal"),
        ("--smoothing 1", "does not go with the particle mesh"),
        ("--from box.h5 --shape 8", "does not go with --from"),
        ("--from absent.h5", "absent.h5"),
        ("--power table.txt", "needs the --cosmology"),
        ("--snr -1", "--snr must be positive"),
    ],
)
def test_bad_options_give_one_line_and_leave_files_alone(options, message, capsys):
    Path("box.h5").write_text("earlier")
    assert main(["simulate", *options.split()]) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert Path("box.h5").read_text() == "earlier"


@pytest.mark.parametrize("option", ["--n-sightlines=100000000", "--spacing=1e-4", "--pixel=1e-9"])
def test_an_absurd_survey_is_refused_before_the_box_is_made(option, monkeypatch, capsys):
    monkeypatch.delattr(simulate, "particle_mesh")
    assert main(["simulate", option]) == 1
    assert "is too large" in capsys.readouterr().err
