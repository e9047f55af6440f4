import dataclasses
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

import mfinv
from mfinv import Grid, InputError, SkyFrame, TooLargeError
from mfinv.io import Map, read_map, write_map
from mfinv.io.maps import _map

GRID = Grid.of_cells((5, 4, 6), (3000, 400, 600), (-1000, -100, 3600))
FRAME = SkyFrame.around(10, 20, 2.4)


def ramp(grid):
    return grid.x[:, None, None] + 1e4 * grid.y[:, None] + 1e-4 * grid.z


@pytest.fixture(autouse=True)
def thin_slabs(monkeypatch):
    monkeypatch.setattr(_map, "SLAB_VOXELS", 50)


@pytest.mark.parametrize("suffix", [".fits", ".h5"])
@pytest.mark.parametrize("frame", [FRAME, SkyFrame.around(None, None, 2, None, "velocity"), None])
def test_everything_comes_back(tmp_path, suffix, frame):
    stack = np.random.default_rng(0).normal(size=(3, *GRID.shape))
    settings = {
        "input": "données/α 'q'\n" + "x" * 200,
        "tol": 1e-4,
        "n": 3,
        "chi2": np.inf,
        "ok": True,
    }
    ends = np.arange(8.0).reshape(2, 4)
    given = Map(GRID, {"mean": ramp, "samples": stack}, "delta", frame, ends, settings, ("5 Å",))
    write_map(path := tmp_path / f"map{suffix}", given)
    back = read_map(path)
    assert list(back.layers) == ["mean", "samples"]
    np.testing.assert_array_equal(back["mean"], ramp(GRID))
    np.testing.assert_array_equal(back["samples"], stack)
    np.testing.assert_array_equal(back.sightlines, ends)
    np.testing.assert_equal(dataclasses.asdict(back.grid), dataclasses.asdict(GRID))
    np.testing.assert_equal(back.frame and vars(back.frame), frame and vars(frame))
    assert (back.settings, back.notes, back.quantity) == (settings, ("5 Å",), "delta")
    if suffix == ".fits":
        with fits.open(path) as hdus:
            hdus.verify("exception")
            np.testing.assert_array_equal(hdus["SAMPLES"].data[1].T, stack[1])
            assert hdus[0].header["MFINV TOL"] == 1e-4
            assert mfinv.__version__ in hdus[0].header["CREATOR"]


@pytest.mark.parametrize("name", ["map.fits", "map.h5"])
def test_a_stored_map_keeps_its_warnings_its_share_and_its_tracers(name):
    map = read_map(Path(__file__).parents[1] / "stored/map_with_warnings" / name)
    assert map.warnings == ("no signal at 3σ",) and map.tracers.tolist() == [[0, 1, 2]]
    assert map.determined.tolist() == [[[0, 0.25, 0.5]], [[0.75, 1, 0]]]


def test_each_fits_layer_says_what_it_holds_in_a_file_that_fitsverify_passes(tmp_path):
    expected = {
        "mean": ("delta", ""),
        "std": ("delta_std", ""),
        "samples": ("delta", ""),
        "matter": ("matter", ""),
        "density_samples": ("density", ""),
        "velocity_std": ("velocity_std", "km/s"),
        "void_probability": ("void_probability", ""),
    }
    extras = {"settings": {"input": "x" * 200}, "warnings": ["σ"], "determined": ramp(GRID)}
    write_map(path := tmp_path / "map.fits", Map(GRID, dict.fromkeys(expected, ramp), **extras))
    with fits.open(path) as hdus:
        assert {n: (hdus[n].header["BTYPE"], hdus[n].header["BUNIT"]) for n in expected} == expected
        assert hdus[0].header["LONGSTRN"] == "OGIP 1.0"
    if shutil.which("fitsverify"):
        assert "verification OK" in subprocess.check_output(["fitsverify", "-q", path], text=True)


@pytest.mark.parametrize("angle", [0, 0.01, 35, -60, 90, -90])
@pytest.mark.parametrize(
    ("ra", "dec"), [(0, 0.01), (359.9, -0.01), (150, 82), (200, -45), (30, 89.99)]
)
def test_astropy_puts_each_voxel_at_its_place_on_the_sky(tmp_path, ra, dec, angle):
    frame = dataclasses.replace(FRAME, ra=ra, dec=dec, angle=angle)
    write_map(tmp_path / "map.fits", Map(GRID, {"mean": ramp}, frame=frame))
    i, j, k = np.indices(GRID.shape).reshape(3, -1)
    points = np.column_stack([GRID.x[i], GRID.y[j], GRID.z[k]])
    sky = frame.to_sky(points)
    with fits.open(tmp_path / "map.fits") as hdus:
        np.testing.assert_array_equal(hdus[0].data[k, j, i], ramp(GRID).ravel())
        plain, with_redshift, comoving = (
            WCS(hdus[0].header, hdus, key).wcs_pix2world(i, j, k, 0) for key in " ZC"
        )
    for world, depth in ((plain, points[:, 2]), (with_redshift, sky[:, 2])):
        offsets = SkyCoord(*world[:2], unit="deg").separation(SkyCoord(*sky.T[:2], unit="deg"))
        assert offsets.arcsec.max() < 0.2
        np.testing.assert_allclose(world[2], depth)
    np.testing.assert_allclose(np.transpose(comoving), points, atol=1e-9)


@pytest.mark.parametrize(
    ("ra", "dec"),
    [
        ([350, 0, 10], [0, 0, 0]),
        ([5, 5, 5], [-20, 0, 20]),
        ([0, 20], [-9, 9]),
        ([0, 180], [89, 89]),
    ],
)
def test_fields_centred_where_a_wcs_is_singular_still_land(tmp_path, ra, dec):
    frame = SkyFrame.around(ra, dec, 2.4)
    grid = Grid(*frame.from_sky(ra[-1], dec[-1], 2.2))
    write_map(tmp_path / "map.fits", Map(grid, {"mean": ramp}, frame=frame))
    with fits.open(tmp_path / "map.fits") as hdus:
        world = WCS(hdus[0].header, hdus, "Z").wcs_pix2world([[0, 0, 0]], 0)
    np.testing.assert_allclose(world, [[ra[-1], dec[-1], 2.2]], atol=1e-4)


def test_astropys_high_level_wcs_gives_the_wavelength_of_lyman_alpha(tmp_path):
    write_map(tmp_path / "map.fits", Map(GRID, {"mean": ramp}, frame=FRAME))
    with fits.open(tmp_path / "map.fits") as hdus:
        wcs = WCS(hdus[0].header, hdus, "Z")
    sky, spectral = wcs.pixel_to_world(1, 2, 3)
    expected = 1215.67 * (1 + FRAME.redshift(GRID.z[3]))
    assert spectral.to_value("Angstrom") == pytest.approx(expected)
    np.testing.assert_allclose(wcs.world_to_pixel(sky, spectral), [1, 2, 3], atol=1e-6)


def test_bare_formats_hold_the_values(tmp_path):
    for name in ("map.npy", "map.bin"):
        write_map(tmp_path / name, Map(GRID, {"mean": ramp}))
    np.testing.assert_array_equal(np.load(tmp_path / "map.npy"), ramp(GRID))
    np.testing.assert_array_equal(np.fromfile(tmp_path / "map.bin", "<f8"), ramp(GRID).ravel())


def test_smoothing_damps_a_wave_as_a_gaussian_does(tmp_path):
    grid = Grid.of_cells((12, 8, 40), (24, 24, 40))
    waves = np.pi * np.array([1 / 24, 2 / 24, 3 / 40])  # whole half waves, which reflect evenly

    def wave(grid):
        x, y, z = np.meshgrid(grid.x, grid.y, grid.z, indexing="ij")
        return np.cos(waves[0] * x) * np.cos(waves[1] * y) * np.cos(waves[2] * z)

    for name in ("map.fits", "map.h5"):
        write_map(tmp_path / name, Map(grid, {"mean": wave}).smoothed(3))
        expected = wave(grid) * np.exp(-(waves @ waves) * 3**2 / 2)
        np.testing.assert_allclose(read_map(tmp_path / name)["mean"], expected, atol=2e-4)


@pytest.mark.parametrize("suffix", [".fits", ".h5", ".npy", ".bin"])
def test_an_interrupted_write_leaves_the_earlier_file(tmp_path, suffix):
    def fails_late(grid):
        if grid.x[-1] == GRID.x[-1] and grid.z[-1] == GRID.z[-1]:
            raise KeyboardInterrupt
        return ramp(grid)

    (path := tmp_path / f"map{suffix}").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        write_map(path, Map(GRID, {"mean": fails_late}))
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("map.csv", lambda: Map(GRID, {"mean": ramp}), "must end in"),
        ("map.npy", lambda: Map(GRID, {"mean": ramp, "std": ramp}), "only one layer"),
        ("map.fits", lambda: Map(Grid([0, 1, 3], 0, 0), {"mean": ramp}), "evenly spaced"),
        ("map.h5", lambda: Map(GRID, {"mean": np.ones((6, 4, 5))}), "has shape"),
        (
            "map.fits",
            lambda: Map(GRID, {"a": ramp}, frame=dataclasses.replace(FRAME, dec=90)),
            "FITS",
        ),
        ("map.h5", lambda: Map(GRID, {"a/b": ramp}), "names like"),
        ("map.h5", lambda: Map(GRID, {"std": ramp}).smoothed(1), "smoothed error"),
        ("map.h5", lambda: Map(GRID, {"matter_std": ramp}).smoothed(1), "drop 'matter_std'"),
        ("map.h5", lambda: Map(GRID, {"web": ramp}).smoothed(1), "drop 'web'"),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, name, make, message):
    with pytest.raises(InputError, match=message):
        write_map(tmp_path / name, make())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("side", "lacking"), [(200, "disk"), (10**6, "memory")])
def test_a_map_beyond_the_machine_is_refused(tmp_path, monkeypatch, side, lacking):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=10**6))
    with pytest.raises(TooLargeError, match=lacking):
        write_map(tmp_path / "map.h5", Map(Grid.of_cells([side] * 3, [1] * 3), {"mean": ramp}))


def test_a_newer_or_a_cut_map_is_refused(tmp_path):
    for name in ("map.h5", "map.fits"):
        write_map(tmp_path / name, Map(GRID, {"mean": ramp}))
        with pytest.raises(InputError, match="mfinv map, not data"):
            mfinv.read(tmp_path / name)
    with h5py.File(tmp_path / "map.h5", "a") as file:
        file.attrs["description"] = '{"format_version": 2}'
    with pytest.raises(InputError, match="upgrade mfinv"):
        read_map(tmp_path / "map.h5")
    whole = (tmp_path / "map.fits").read_bytes()
    for size in range(2880, len(whole), 2880):
        (tmp_path / "cut.fits").write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated"):
            read_map(tmp_path / "cut.fits")
