"""The commands that read a map, and the catalogues that go in and out."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from planted import balls, centres_of

from mfinv import Grid, InputError, MfinvWarning, SkyFrame, find_structures
from mfinv.cli import main
from mfinv.io import Map, points_of, read_catalogue, read_map, write_catalogue, write_map

GRID = Grid.of_cells((24, 20, 30), (48, 40, 60))
FIELD = balls(GRID, ((15, 15, 15), 8, 0.2), ((33, 25, 43), 7, -0.3))
CONFIG = "lx = 48\nly = 40\nlz = 60\nmap_nx = 24\nmap_ny = 20\nmap_nz = 30\n"
FRAME = SkyFrame.around([150, 150.2], [2, 2.2], 2.3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "csv"])
def test_the_command_writes_the_librarys_catalogue(suffix, capsys):
    grid = Grid(GRID.x, GRID.y, GRID.z + 3900)
    map = Map(grid, {"mean": FIELD, "samples": np.array([FIELD, FIELD, -FIELD])}, frame=FRAME)
    write_map("map.fits", map)
    assert main(["find", "map.fits", "-o", f"found.{suffix}", "--peak", "3"]) == 0
    assert "(--peak 3)" in capsys.readouterr().out
    table, expected = Table.read(f"found.{suffix}"), find_structures(map, peak=3)
    assert table.colnames == expected.colnames
    assert list(table["kind"]) == ["void", "overdensity"]
    for name in ("x", "ra", "dec", "redshift", "radius", "probability"):
        assert list(table[name]) == pytest.approx(list(expected[name]))
    again = points_of(read_catalogue(f"found.{suffix}"), FRAME)
    assert again == pytest.approx(centres_of(expected))


@pytest.mark.parametrize(
    "words",
    [
        "run/map.bin",
        "run/run.cfg",
        "copy.bin --dachshund run/run.cfg",
        "copy.bin --shape 24 20 30 --size 48 40 60",
        "copy.npy --size 48 40 60",
    ],
)
def test_bare_arrays_are_placed_by_a_configuration_or_by_options(words):
    Path("run").mkdir()
    Path("run/run.cfg").write_text(CONFIG)
    Path("run/setup.cfg").write_text("[metadata]\n")
    for name in ("run/map.bin", "copy.bin", "copy.npy"):
        write_map(name, Map(GRID, {"mean": FIELD}))
    assert main(["find", *words.split()]) == 0
    found = centres_of(Table.read("structures.ecsv"))
    assert found == pytest.approx(np.array([[15, 15, 15], [33, 25, 43]]), abs=0.1)


def test_dachshunds_pixels_set_the_surveyed_volume():
    Path("run.cfg").write_text(CONFIG)
    write_map("map.bin", Map(GRID, {"mean": FIELD}))
    rows = [(x, y, z, 0.1, 0) for x in range(1, 48, 2) for y in range(1, 40, 2) for z in (1, 29)]
    np.array(rows, dtype="<f8").tofile("pixel_data.bin")
    assert main(["find", "map.bin"]) == 0
    table = Table.read("structures.ecsv")
    assert list(table["kind"]) == ["void"] and table.meta["surveyed_volume"] == 48 * 40 * 30


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("map.bin", "no .cfg file beside it fits; name one with the option --dachshund"),
        ("map.bin --shape 2 3 4 --size 1 1 1", "holds 14,400 values, but the grid has 2 × 3 × 4"),
        ("map.bin --size 1 1 1", "needs the option --shape"),
        ("map.fits --size 1 1 1", "is for a bare array"),
        ("map.fits -o map.fits", "would overwrite it"),
        ("map.fits -o found.txt", "must end in .ecsv"),
        ("absent.fits", "no such file"),
    ],
)
def test_refusals(words, message, capsys):
    for name in ("map.bin", "map.fits"):
        write_map(name, Map(GRID, {"mean": FIELD}))
    assert main(["find", *words.split()]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", ["map.fits", "map.h5"])
def test_maps_of_the_first_release_can_be_searched(name, capsys):
    path = Path(__file__).parents[1] / "stored/version_1" / name
    assert main(["find", str(path)]) == 0
    assert "too thin" in capsys.readouterr().err
    assert Table.read("structures.ecsv").meta["quantity"] == read_map(path).quantity


def test_a_catalogue_keeps_its_names_and_its_long_numbers():
    Path("in.csv").write_text(
        "name;RA;Dec;z_spec;code;serial;mag\n"
        "12;10:00:24;+02:06:00;2,3;007;39627939372861234;24,5\n"
        "é <b>;10:00:00;+02:00:00;-99;010;5;\n",
        encoding="utf-8",
    )
    write_catalogue("out.ecsv", read_catalogue("in.csv"))
    table = read_catalogue("out.ecsv")
    assert list(table["name"]) == ["12", "é <b>"]
    assert list(table["code"]) == ["007", "010"]
    assert list(table["serial"]) == [39627939372861234, 5]
    assert table["mag"][0] == 24.5
    known, unknown = points_of(table, FRAME)
    assert FRAME.to_sky(known) == pytest.approx([150.1, 2.1, 2.3])
    assert np.isnan(unknown).all()
    with pytest.raises(InputError, match="not ASCII"):
        write_catalogue("out.fits", table)


def test_names_in_an_unknown_code_page_bring_a_warning():
    Path("in.csv").write_text("name,x,y,z\nZoë,1,2,3\n", encoding="cp1252")
    with pytest.warns(MfinvWarning, match="not UTF-8"):
        assert read_catalogue("in.csv")["name"][0] == "Zoë"


def test_columns_of_other_names_can_be_pointed_out():
    Path("in.txt").write_text("alpha dec zz\n150.1 2.1 2.3\n")
    with pytest.raises(InputError, match="no column ra among alpha, dec, zz"):
        read_catalogue("in.txt")
    table = read_catalogue("in.txt", columns="alpha=ra,zz=redshift")
    assert table.colnames == ["alpha", "dec", "zz"]
    assert FRAME.to_sky(points_of(table, FRAME))[0] == pytest.approx([150.1, 2.1, 2.3])
    with pytest.raises(InputError, match="no place on the sky"):
        points_of(table, None)
