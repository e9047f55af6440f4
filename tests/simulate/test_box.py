import h5py
import numpy as np
import pytest
from astropy import units

from mfinv import InputError, MfinvWarning
from mfinv.simulate import Box, lognormal


@pytest.fixture(scope="module")
def box():
    return lognormal((6, 8, 10), (12.0, 16.0, 30.0), rng=0)


def test_a_saved_box_comes_back_the_same(box, tmp_path):
    box.save(tmp_path / "box.h5")
    loaded = Box.load(tmp_path / "box.h5")
    np.testing.assert_array_equal(loaded.density, box.density)
    np.testing.assert_array_equal(loaded.velocity, box.velocity)
    assert (loaded.size, loaded.redshift, loaded.kms_per_mpc) == (box.size, 2.0, box.kms_per_mpc)
    assert "6 × 8 × 10 cells in 12 × 16 × 30 Mpc/h" in repr(loaded)


def test_other_peoples_files_are_read(box, tmp_path):
    np.save(tmp_path / "rho.npy", np.asfortranarray(box.density.astype(">f4")))
    np.save(tmp_path / "v.npy", box.velocity)
    with h5py.File(tmp_path / "gas.hdf5", "w") as file:
        file["fields/rho"], file["fields/vz"] = box.density, box.velocity
    for name, names in (
        ("rho.npy", {"velocity": tmp_path / "v.npy"}),
        ("gas.hdf5", {"density": "fields/rho", "velocity": "fields/vz"}),
    ):
        loaded = Box.load(tmp_path / name, size=box.size, kms_per_mpc=110, **names)
        np.testing.assert_allclose(loaded.density, box.density, rtol=1e-6)
        np.testing.assert_array_equal(loaded.velocity, box.velocity)
        with pytest.raises(InputError, match="give its size"):
            Box.load(tmp_path / name, **names)
        with pytest.raises(InputError, match="give kms_per_mpc"):
            Box.load(tmp_path / name, size=1, **names)
    with pytest.raises(InputError, match="it has fields/rho, fields/vz"):
        Box.load(tmp_path / "gas.hdf5", size=1)


def test_damaged_pickled_and_newer_files_are_refused(box, tmp_path):
    path = tmp_path / "box.h5"
    box.save(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(InputError, match="newer mfinv"):
        Box.load(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="cut short"):
        Box.load(path)
    np.save(tmp_path / "objects.npy", np.array([{}]))
    with pytest.raises(InputError, match="neither HDF5 nor"):
        Box.load(tmp_path / "objects.npy", size=1)


def test_arrays_are_converted_and_copied():
    density = np.ones((2, 2, 2), dtype=np.float32)
    box = Box(density, np.full((2, 2, 2), 300_000) * units.cm / units.s, size=4)
    density[:] = 7
    np.testing.assert_array_equal(box.density, 1)
    np.testing.assert_allclose(box.velocity, 3)
    np.testing.assert_array_equal(box.grid.z, [1, 3])


def test_smoothing_damps_a_wave_by_a_gaussian_and_keeps_momentum():
    wave = np.broadcast_to(np.cos(2 * np.pi * np.arange(32) / 32), (2, 3, 32))
    box = Box(1 + 0.5 * wave, 100 * wave, size=(1, 1, 16)).smoothed(2.0)
    damping = np.exp(-0.5 * (2 * np.pi / 16 * 2) ** 2)
    np.testing.assert_allclose(box.density, 1 + 0.5 * damping * wave, atol=1e-4)
    assert (box.density * box.velocity).mean() == pytest.approx(25)


def test_wrong_shapes_and_units_are_caught():
    ones = np.ones((2, 2, 2))
    with pytest.warns(MfinvWarning, match="should be ρ/ρ̄"):
        Box(1e-29 * ones, None, 1)
    for density, velocity, message in [
        (ones[0], None, "shape"),
        (ones, ones[:1], "velocity has shape"),
        (ones * np.nan, None, "finite"),
        (ones, 1e7 * ones, "cm/s"),
    ]:
        with pytest.raises(InputError, match=message):
            Box(density, velocity, 1)
