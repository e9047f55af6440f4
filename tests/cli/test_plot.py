import numpy as np
import pytest
from matplotlib import pyplot

import mfinv
from mfinv.cli import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("products")
    rows = [
        (10 + i / 50, 20, 2.3 + j / 1000, np.sin(i + j) / 5, 0.1)
        for i in range(3)
        for j in range(20)
    ]
    np.savetxt(folder / "pixels.txt", rows, header="ra dec redshift delta sigma")
    outputs = ["-o", str(folder / "map.fits"), "--save", str(folder / "fit.h5"), "--no-picture"]
    assert main(["map", str(folder / "pixels.txt"), *outputs, "--voxel", "0.4"]) == 0
    mfinv.simulate.Box(np.ones((4, 4, 4)), np.ones((4, 4, 4)), 10).save(folder / "box.h5")
    return folder


@pytest.mark.parametrize(
    ("command", "text"),
    [
        ("map.fits --at-redshift 2.31", "redshift 2.310"),
        ("map.fits --sky --redshift 2.305 2.315", "Dec [deg]"),
        ("box.h5 --layer velocity", "km/s"),
        ("fit.h5", "relative residual"),
        ("fit.h5 --sightline 1", "wavelength"),
        ("pixels.txt", "RA [deg]"),
    ],
)
def test_the_figure_follows_from_the_files_content(folder, command, text, monkeypatch):
    monkeypatch.chdir(folder)
    with pyplot.rc_context({"svg.fonttype": "path"}):  # which keeps each text as a comment
        assert main(["plot", *command.split(), "-o", "figure.svg"]) == 0
    assert text in (folder / "figure.svg").read_text(encoding="utf-8")


def test_the_picture_goes_to_the_working_folder(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["plot", str(folder / "fit.h5")]) == 0
    assert pyplot.imread("fit.png").std() > 0


@pytest.mark.parametrize("name", ["map.fits", "fit.h5"])
def test_info_describes_products_too(folder, name, capsys):
    assert main(["info", str(folder / name)]) == 0
    assert "table of ra dec redshift delta" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("map.fits --sightline 0", "does not apply"),
        ("map.fits --ra 2 3", "is for data"),
        ("map.fits --redshift 3 4", "holds no plane"),
        ("fit.h5 --redshift 2 3", "does not apply"),
        ("box.h5 --sky", "no place on the sky"),
        ("map.fits --at-redshift 3", "outside the map"),
        ("box.h5 --at-redshift 3", "no redshifts"),
        ("pixels.txt --layer mean", "does not apply"),
    ],
)
def test_an_option_is_never_ignored(folder, command, message, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    assert main(["plot", *command.split()]) == 1
    assert message in capsys.readouterr().err
