import gzip
import sys
from dataclasses import replace
from subprocess import PIPE, Popen

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.cosmology.units import littleh
from astropy.io import fits
from astropy.table import MaskedColumn, Table

import mfinv
from mfinv import InputError
from mfinv.io.formats import open_source, read_hdus

SUFFIXES = ["ecsv", "fits", "fits.gz", "h5"]


def sky_table():
    return Table(
        {
            "IVAR": np.array([4, 16, 25, 1], dtype=np.int16),
            "Delta": MaskedColumn([0.5, -0.25, 0.125, 9], mask=[0, 0, 0, 1], dtype="f4"),
            "RA": np.radians([10, 10, 11, 11]) * units.rad,
            "dec": [1200.0, 1200, 1260, 1260] * units.arcmin,
            "wavelength": [400.0, 401, 402, 403] * units.nm,
            "name": ["a", "a", "b", "b"],
        }
    )


def write(table, path):
    extra = {"path": "survey/pixels", "serialize_meta": True} if path.suffix == ".h5" else {}
    table.write(path, **extra)
    return path


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_units_and_masks_are_honoured_whatever_the_name(tmp_path, suffix):
    path = write(sky_table(), tmp_path / f"pixels.{suffix}").rename(tmp_path / "misnamed.csv")
    survey = mfinv.read(path)
    sky = survey.frame.to_sky(survey.points)
    np.testing.assert_allclose(sky[:, :2], [[10, 20], [10, 20], [11, 21]])
    np.testing.assert_allclose(1215.67 * (1 + sky[:, 2]), [4000, 4010, 4020])
    assert survey.values.tolist() == [0.5, -0.25, 0.125]
    np.testing.assert_allclose(survey.sigma, [0.5, 0.25, 0.2])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_wrong_unit_is_refused(tmp_path, suffix):
    table = sky_table()
    table["dec"].unit = "km"
    with pytest.raises(InputError, match="column dec is in km"):
        mfinv.read(write(table, tmp_path / f"pixels.{suffix}"))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_words_in_a_number_column_are_named(tmp_path, suffix):
    table = sky_table()
    table["IVAR"] = ["1", "2", "many", "4"]
    with pytest.raises(InputError, match="row 3: column IVAR holds 'many'"):
        mfinv.read(write(table, tmp_path / f"pixels.{suffix}"))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_truncated_file_is_named(tmp_path, suffix):
    path = write(sky_table(), tmp_path / f"pixels.{suffix}")
    content = path.read_bytes()
    path.write_bytes(content[: -2850 if suffix == "fits" else -15])
    with pytest.raises(InputError, match=f"pixels.{suffix}: "):
        mfinv.read(path)


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "h5"])
def test_a_cartesian_table_may_carry_its_velocity_scale(tmp_path, suffix):
    table = Table({"x": [1.0], "y": [2.0], "z": [3.0], "flux": [0.9], "sigma": [0.1]})
    table.meta["kms_per_mpc"] = 113.0
    path = tmp_path / f"pixels.{suffix}"
    if suffix == "fits":
        table.meta = {"HIERARCH kms_per_mpc": 113.0}
    table.write(path, **({"path": "pixels"} if suffix == "h5" else {}))
    assert mfinv.read(path).kms_per_mpc == 113
    assert mfinv.read(path, kms_per_mpc=90).kms_per_mpc == 90


def test_lengths_per_h_are_converted(tmp_path):
    length = [1500.0] * units.kpc / littleh
    table = Table({"x": length, "y": length, "z": length, "delta": [0.1], "sigma": [1]})
    assert mfinv.read(write(table, tmp_path / "pixels.ecsv")).points.tolist() == [[1.5] * 3]


def test_hdf5_may_have_a_dataset_for_each_column(tmp_path):
    with h5py.File(path := tmp_path / "pixels.h5", "w") as file:
        for name, value in {"X": 1, "Y": 2, "Z": 3000, "delta": 4, "sigma": 5}.items():
            file[name] = [value, value + 1]
        file["Z"].attrs["unit"] = "kpc/h"
    (packed := tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes()))
    assert mfinv.read(packed).points.tolist() == [[1, 2, 3], [2, 3, 3.001]]
    with h5py.File(path, "a") as file:
        del file["sigma"]
        file["sigma"] = [1, 2, 3]
    with pytest.raises(InputError, match=r"one number a pixel.*sigma \(3,\)"):
        mfinv.read(path)


def test_ascii_and_scaled_fits_tables_are_decoded(tmp_path):
    values = {"x": 1.5, "y": 2.5, "z": 3.5, "delta": 0.5, "sigma": 0.25}
    text = [fits.Column(name, "E12.4", array=[value]) for name, value in values.items()]
    fits.TableHDU.from_columns(text).writeto(tmp_path / "ascii.fits")
    Table({name: [value] for name, value in values.items()}).write(tmp_path / "scaled.fits")
    fits.setval(tmp_path / "scaled.fits", "TZERO3", value=100, ext=1)
    assert mfinv.read(tmp_path / "ascii.fits").points.tolist() == [[1.5, 2.5, 3.5]]
    assert mfinv.read(tmp_path / "scaled.fits").points.tolist() == [[1.5, 2.5, 103.5]]


def test_detector_positions_are_not_taken_for_distances(tmp_path):
    path = tmp_path / "pixels.csv"
    path.write_text("ra,dec,x,y,z,delta,sigma\n150,2,100,10,2.3,0,1\n151,2,900,10,2.4,0,1\n")
    with pytest.raises(InputError, match="'columns' settles it, as x=-,y=-"):
        mfinv.read(path)
    survey = mfinv.read(path, columns="x=-,y=-")
    np.testing.assert_allclose(survey.frame.to_sky(survey.points), [[150, 2, 2.3], [151, 2, 2.4]])
    assert mfinv.read(path, columns="ra=-,dec=-").xy.tolist() == [[100, 10], [900, 10]]


def test_a_z_that_looks_like_a_redshift_is_warned_of(tmp_path):
    (path := tmp_path / "pixels.csv").write_text("x,y,z,delta,sigma\n1,2,2.3,0,1\n1,2,2.301,0,1\n")
    with pytest.warns(mfinv.MfinvWarning, match="z looks like a redshift"):
        mfinv.read(path)


def test_a_table_of_pixels_may_have_a_mask(tmp_path):
    table = sky_table()
    table["bad"] = [False, True, False, False]
    assert mfinv.read(write(table, tmp_path / "pixels.fits")).values.tolist() == [0.5, 0.125]


def test_a_written_survey_keeps_its_continuum_errors_and_resolution(tmp_path):
    plain = mfinv.Survey.from_arrays([[5, 0], [1, 0]], [0, 1], np.ones((2, 2)), 0.1)
    survey = replace(plain, fwhm=np.array([70, np.nan]))
    survey = survey.with_continuum_sigma([[np.inf, 0.1], [0.2, 0]], order=1)
    path = tmp_path / "survey.h5"
    for version, written in enumerate((plain, survey), 1):
        mfinv.io.write_survey(path, written)
        with h5py.File(path) as file:
            assert file.attrs["format_version"] == version
    read = mfinv.read(path)
    np.testing.assert_array_equal(read.fwhm, [np.nan, 70])
    np.testing.assert_array_equal(read.continuum_sigma, survey.continuum_sigma[::-1])
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(InputError, match="later version"):
        mfinv.read(path)


def test_hdf5_that_another_process_is_writing_is_not_called_damaged(tmp_path):
    path = write(sky_table(), tmp_path / "pixels.h5")
    hold = (
        "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); sys.stdin.read()"
    )
    with Popen([sys.executable, "-c", hold, path], stdin=PIPE, stdout=PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="held open by another process"):
            mfinv.read(path)


def test_editors_litter_is_passed_over_and_a_tilde_is_only_a_character(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["~pix.csv", "~$pix.csv", "pix.csv~", "#pix.csv#", ".~lock.pix.csv#", "pix.csv.bak"]
    for x, name in enumerate(names):
        (tmp_path / name).write_text(f"x,y,z,delta,sigma\n{x},0,0,0,1\n")
    for given, x in ((".", 0), ("*", 0), ("~pix.csv", 0), ("~$pix.csv", 1)):
        assert mfinv.read(given).xy.tolist() == [[x, 0]]
    with pytest.raises(InputError, match="no such file"):
        mfinv.read("~$lost.csv")


@pytest.mark.parametrize("n_rows", [24, 25])
@pytest.mark.parametrize("has_count", [False, True])
def test_float32_rows_are_told_from_float64(tmp_path, n_rows, has_count):
    rows = np.random.default_rng(0).uniform(0.1, 9, (n_rows, 5)).astype("<f4")
    rows = rows[rows[:, 0].argsort()]
    for dtype in ("<f4", "<f8"):
        count = n_rows.to_bytes(4, "little") * has_count
        (path := tmp_path / f"pixels{dtype[1:]}.bin").write_bytes(
            count + rows.astype(dtype).tobytes()
        )
        survey = mfinv.read(path)
        np.testing.assert_array_equal(np.c_[survey.points, survey.sigma, survey.values], rows)
        assert ("float32" in " ".join(survey.notes)) == (dtype == "<f4")


def test_every_kind_of_fits_column_is_read_as_it_was_written(tmp_path):
    ragged = [np.arange(3), np.arange(0), np.arange(5)]
    arrays = {
        "11X": np.arange(33).reshape(3, 11) % 3 == 0,
        "C": np.array([1j, 2, 3], np.complex64),
        "2L": np.eye(3, 2, dtype=bool),
        "PJ()": ragged,
        "QD()": [row / 7 for row in ragged],
        "PA()": ["a: 1\nb", "", "c"],
    }
    columns = [fits.Column(f"c{n}", form, array=a) for n, (form, a) in enumerate(arrays.items())]
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "all.fits")
    *numbers, texts = read_hdus(open_source(tmp_path / "all.fits"))[1].columns()
    for found, written in zip(numbers, arrays.values(), strict=False):
        assert [np.asarray(row).tolist() for row in found] == [row.tolist() for row in written]
    assert texts.tolist() == [b"a: 1\nb", b"", b"c"]
