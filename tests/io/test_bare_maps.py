"""Maps that other programs wrote, which are only an array."""

import h5py
import numpy as np
import pytest
from astropy.io import fits

from mfinv import InputError, MfinvWarning
from mfinv.cli import main
from mfinv.io import read_bare_map

SHAPE, SIZE = (8, 10, 12), (16, 20, 24)
CUBE = np.random.default_rng(0).normal(0, 0.2, SHAPE).astype(np.float32)


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "FITS": lambda path: fits.writeto(path, CUBE.T),
    "compressed FITS": lambda path: fits.CompImageHDU(
        CUBE.T, compression_type="GZIP_1", quantize_level=0
    ).writeto(path),
    "HDF5": lambda path: write_hdf5(path, **{"fields/flux": CUBE, "x": np.arange(8)}),
    "HDF5 with errors": lambda path: write_hdf5(path, error=1 + CUBE, map=CUBE),
    "float32": CUBE.tofile,
    "float64": CUBE.astype(np.float64).tofile,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_map(tmp_path, kind):
    WRITERS[kind](tmp_path / "map")
    map = read_bare_map(tmp_path / "map", shape=SHAPE if "float" in kind else None, size=SIZE)
    np.testing.assert_array_equal(map["mean"], CUBE)
    assert map.grid.z[[0, -1]].tolist() == [1, 23]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_tiny_values_far_from_any_sightline_do_not_hide_the_type(tmp_path, dtype):
    faded = (CUBE * np.exp(-(np.arange(12.0) ** 2) / 2)).astype(dtype)
    faded.tofile(tmp_path / "map.bin")
    with pytest.warns(MfinvWarning, match="taken for cubes, 8 × 10 × 12"):
        np.testing.assert_array_equal(read_bare_map(tmp_path / "map.bin", size=SIZE)["mean"], faded)


def test_what_a_file_leaves_open_is_refused(tmp_path):
    write_hdf5(tmp_path / "two.h5", a=CUBE, b=CUBE)
    with pytest.raises(InputError, match=r"2 arrays of three axes \(a, b\)"):
        read_bare_map(tmp_path / "two.h5", size=SIZE)
    CUBE.tofile(tmp_path / "map.bin")
    with pytest.raises(InputError, match="needs the option 'shape'"):
        read_bare_map(tmp_path / "map.bin", size=(16, 16, 16))
    CUBE.astype(np.float64)[:4].tofile(tmp_path / "cut.bin")  # as long as the whole in float32
    with pytest.raises(InputError, match="holds 480 values"):
        read_bare_map(tmp_path / "cut.bin", shape=SHAPE, size=SIZE)


def test_the_command_finds_the_same_structures_in_a_foreign_cube(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("map.npy", CUBE)
    WRITERS["FITS"](tmp_path / "map.fits")
    for suffix in ("npy", "fits"):
        options = ["--size", *map(str, SIZE), "--smooth-map", "2", "-o", f"{suffix}.csv"]
        assert main(["find", f"map.{suffix}", *options]) == 0
    ours, theirs = (
        np.genfromtxt(f"{suffix}.csv", delimiter=",", skip_header=1) for suffix in ("npy", "fits")
    )
    assert len(ours)
    np.testing.assert_allclose(ours, theirs, 1e-4)
