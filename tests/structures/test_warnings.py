"""A map keeps its warnings, and whatever uses it repeats them."""

import json
import warnings

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from matplotlib import pyplot
from planted import random_field

import mfinv
from mfinv import Grid, MfinvWarning, plot
from mfinv.cli import main
from mfinv.io import Map, read_map, write_catalogue, write_map
from mfinv.mapping import Plan

GRID = Grid.of_cells((12, 12, 40), (24, 24, 80))
TEXT = "the data show no signal at $1 <b>σ</b>"
MAP = Map(GRID, {"mean": random_field(GRID.shape, np.random.default_rng(0))}, warnings=(TEXT,))
GALAXIES = Table(rows=[(5, 5, 20), (15, 9, 50)], names=list("xyz"))
SEPARABLE = {"length": 3.0, "prior_sigma": 0.1}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def noise():
    rng = np.random.default_rng(0)
    values = rng.normal(0, 0.3, (20, 30))
    return mfinv.Survey.from_arrays(rng.uniform(0, 8, (20, 2)), np.arange(30), values, 0.3, "delta")


@pytest.mark.parametrize("name", ["map.fits", "map.h5"])
def test_a_map_of_noise_carries_its_warning_even_if_that_was_silenced(noise, name):
    with warnings.catch_warnings(action="ignore"):
        write_map(name, mfinv.make_map(noise, **SEPARABLE))
    (text,) = read_map(name).warnings
    assert "show no signal" in text
    if name == "map.fits":
        assert "WARNING: the data show no signal" in str(fits.getheader(name)["HISTORY"])


def test_any_warning_of_any_step_is_carried_and_still_obeys_the_callers_filters(noise, monkeypatch):
    def learned(plan):
        for category in (MfinvWarning, MfinvWarning, DeprecationWarning):
            warnings.warn(f"a {category.__name__}", category, stacklevel=1)
        return plan

    monkeypatch.setattr(Plan, "learned", learned)
    with warnings.catch_warnings(record=True, action="always") as shown:
        carried = mfinv.make_map(noise, **SEPARABLE).warnings
    assert carried[0] == "a MfinvWarning" and len(carried) == 2
    assert [str(each.message) for each in shown] == [carried[0], "a DeprecationWarning", carried[1]]
    with warnings.catch_warnings(action="error"), pytest.raises(MfinvWarning, match="a Mfinv"):
        mfinv.make_map(noise, **SEPARABLE)


def test_gravity_warns_of_noise_and_of_its_chains(noise):
    options = {"reference_redshift": 2.4, "chain_steps": 4, "cell": 2.5}
    with pytest.warns(MfinvWarning):
        map = mfinv.make_map(noise, model="gravity", **options)
    assert "show no signal" in map.warnings[0] and map.settings["sampling"] in map.warnings


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"converged": True, "determined": 0.3}, ""),
        ({"converged": False}, "the fit did not converge"),
        ({"converged": False, "sampling": "the chains disagree"}, "the chains disagree"),
        ({"determined": 0.002}, "the data determine almost nothing, 0.2% of the variance"),
    ],
)
def test_a_file_that_lists_no_warnings_gives_those_of_its_settings(settings, expected):
    write_map("map.h5", Map(GRID, MAP.layers, settings=settings))
    with h5py.File("map.h5", "a") as file:
        described = json.loads(file.attrs["description"])
        del described["warnings"]
        file.attrs["description"] = json.dumps(described)
    assert "".join(read_map("map.h5").warnings) == expected


def test_functions_repeat_them_and_their_results_and_pictures_keep_them():
    with pytest.warns(MfinvWarning, match="no signal") as caught:
        tables = mfinv.find_structures(MAP), mfinv.at_galaxies(MAP, GALAXIES)
        web, stacked = mfinv.cosmic_web(MAP), mfinv.stack_galaxies(MAP, GALAXIES)
    assert [each.filename for each in caught] == [__file__] * 4
    assert all(table.meta["warnings"] == [TEXT] for table in tables)
    assert web.warnings == MAP.smoothed(2).warnings == (TEXT,)
    for figure in (plot.slices(MAP), plot.stack(stacked)):
        figure.draw_without_rendering()
        (text,) = (text for text in figure.texts if TEXT in text.get_text())
        assert text.get_window_extent().y0 > max(axes.bbox.y1 for axes in figure.axes)
        pyplot.close(figure)


@pytest.mark.filterwarnings("always::mfinv.MfinvWarning")
@pytest.mark.parametrize(
    ("words", "output"),
    [
        (["find"], "found.ecsv"),
        (["find"], "found.vot"),
        (["web", "--no-picture"], "web.fits"),
        (["galaxies", "galaxies.csv", "--no-picture"], "galaxies.fits"),
        (["view"], "map.html"),
    ],
)
def test_commands_repeat_them_once_and_write_them(words, output, tmp_path, capsys):
    write_map("map.fits", MAP)
    write_catalogue("galaxies.csv", GALAXIES)
    assert main([words[0], "map.fits", *words[1:], "-o", output]) == 0
    assert capsys.readouterr().err.count(TEXT) == 1
    assert b"signal" in (tmp_path / output).read_bytes()


@pytest.mark.parametrize("name", ["map.fits", "map.h5"])
def test_a_comparison_with_the_maps_own_tracers_is_called_circular(name):
    tracers = np.array([[5.02, 5, 26], [15, 12, 50]])  # the first galaxy, at another redshift
    write_map(name, Map(GRID, MAP.layers, settings={"galaxies": "a.csv"}, tracers=tracers))
    map = read_map(name)
    with pytest.warns(MfinvWarning, match="is circular: 1 of the 2 galaxies") as caught:
        table, stacked = mfinv.at_galaxies(map, GALAXIES), mfinv.stack_galaxies(map, GALAXIES)
    assert len(caught) == 2 and list(table["in_fit"]) == [True, False]
    assert table.meta["warnings"] == list(stacked.warnings) == [str(caught[0].message)]
    with warnings.catch_warnings(action="error"):
        assert "warnings" not in mfinv.at_galaxies(map, GALAXIES[1:]).meta


def test_a_map_that_only_names_its_galaxies_may_be_circular():
    map = Map(GRID, MAP.layers, settings={"model": "gravity", "galaxies": "a.csv"})
    for compare in (mfinv.at_galaxies, mfinv.stack_galaxies):
        with pytest.warns(MfinvWarning, match=r"may be circular: the galaxies of a\.csv"):
            compare(map, GALAXIES)
