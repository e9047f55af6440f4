"""Outputs record their run, and a TOML file repeats it."""

import hashlib
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from mfinv import Grid, read
from mfinv.cli import main
from mfinv.io import Map, read_map, write_map

NAME = 'a "b" é.txt'
WORDS = [NAME, "--redshift", "2.302", "2.318", "--dec", "-21", "-19", "--sightlines", "0:5"]
WORDS += shlex.split("--mask 4020 4023 --mask 4028 4030 --length 2 --samples 2 --no-picture")


@pytest.fixture(autouse=True)
def pixels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [
        (10 + i / 50, -20 + i % 2 / 20, 2.3 + j / 1000, np.sin(i + j / 2) / 5, 0.1)
        for i in range(6)
        for j in range(20)
    ]
    np.savetxt(NAME, rows, header="ra dec redshift delta sigma")


def toml_of(path, capsys):
    capsys.readouterr()
    assert main(["info", path, "--toml"]) == 0
    Path("run.toml").write_text(text := capsys.readouterr().out, encoding="utf-8")
    return text


def test_a_map_records_its_run_and_can_be_made_again(capsys):
    assert main(["map", *WORDS]) == 0
    first = read_map("map.fits")
    assert shlex.split(first.settings["command"]) == ["mfinv", "map", *WORDS]
    checksum = hashlib.sha256(Path(NAME).read_bytes()).hexdigest()
    assert json.loads(first.settings["inputs"]) == {NAME: checksum}
    assert "--redshift 2.302 2.318" in fits.getheader("map.fits")["MFINV COMMAND"]
    assert main(["info", "map.fits"]) == 0
    assert "\nmask = [[4020, 4023], [4028, 4030]]\n" in capsys.readouterr().out

    toml_of("map.fits", capsys)
    assert main(["map", "--config", "run.toml", "-o", "again.h5"]) == 0
    assert "checksums" not in capsys.readouterr().err
    again = read_map("again.h5")
    assert all(np.array_equal(again[name], first[name]) for name in ("mean", "samples"))
    assert "keep-sightlines" in toml_of("again.h5", capsys)

    Path(NAME).write_text(Path(NAME).read_text() + "# changed\n")
    assert main(["map", "--config", "run.toml", "--length", "3"]) == 0
    assert f"differ in 1 file, such as {NAME}" in capsys.readouterr().err
    assert read_map("again.h5").settings["length"] == 3

    assert main(["find", "map.fits"]) == 0
    assert list(json.loads(Table.read("structures.ecsv").meta["inputs"])) == ["map.fits"]


def test_a_typed_option_displaces_a_stored_one_that_it_cannot_go_with():
    Path("run.toml").write_text("method = 'lognormal'\nshape = [8]\nspacing = 1\n")
    assert main(["simulate", "--config", "run.toml", "--n-sightlines", "3"]) == 0
    assert read("survey.h5").n_sightlines == 3


def test_a_map_without_a_record_gives_what_it_knows(capsys):
    settings = {"input": "pixels.txt", "length": 2.5, "robust": False, "smoothing": 3.0}
    write_map("old.h5", Map(Grid(0, 0, 0), {"mean": np.ones((1, 1, 1))}, settings=settings))
    assert "did not record its cuts" in toml_of("old.h5", capsys)
    Path(NAME).rename("pixels.txt")
    assert main(["map", "--config", "run.toml", "--no-picture"]) == 0
    assert settings.items() <= read_map("map.fits").settings.items()
    assert main(["info", "pixels.txt", "--toml"]) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_typed_file_may_use_the_names_of_python(encoding, capsys):
    text = f"files = '{NAME}'\r\nmin_pixels = 2\r\nsightlines = '0:2'\r\ndec = [-2.1e1, -19]\r\n"
    Path("run.toml").write_text(text, encoding=encoding)
    assert main(["info", "--config", "run.toml"]) == 0
    assert "2 sightlines" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lenght = 2", "no key 'lenght'; did you mean length?"),
        ("length = ", "not valid TOML"),
        ("command = 'find'", "is for mfinv find"),
        ("errors = 'yes'", "must be true or false"),
        ("length = true", "needs a number or text"),
        ("length = [1, 2]", "does not take a list"),
        ("redshift = [2]", "needs 2 values"),
        ("smoothing = 1\nsmooth-map = 2", "twice"),
        ("config = 'run.toml'", "no key 'config'"),
    ],
)
def test_a_faulty_file_is_refused_by_name(text, message, capsys):
    Path("run.toml").write_text(text)
    assert main(["map", NAME, "--config", "run.toml"]) == 1
    error = capsys.readouterr().err
    assert "run.toml: " in error and message in error
