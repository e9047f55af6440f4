import gzip
import re

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import mfinv
from mfinv import InputError, MfinvWarning

COUNTS = {
    "eboss_log": (155, 28_628),
    "eboss_ivar": (43, 7_034),
    "eboss_pk1d": (154, 69_298),
    "desi_linear": (54, 30_698),
    "desi_image": (55, 30_868),
}
WAVELENGTH = np.array([4000.0, 4000.8, 4002.4])
DELTA = np.array([0.1, -0.2, 0.3])


def forest_file(path, header=(), **columns):
    table = fits.BinTableHDU(Table({"LAMBDA": WAVELENGTH, **columns}))
    table.header.update({"RA": 1.0, "DEC": 0.5, **dict(header)})
    fits.HDUList([fits.PrimaryHDU(), table]).writeto(path)
    return path


def image_file(path, **images):
    metadata = fits.BinTableHDU(Table({"RA": [1.0, 1.1], "DEC": [0.5, 0.5]}), name="METADATA")
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(WAVELENGTH, name="LAMBDA"), metadata]
    hdus += [fits.ImageHDU(np.array(image), name=name) for name, image in images.items()]
    fits.HDUList(hdus).writeto(path)
    return path


@pytest.mark.parametrize("folder", COUNTS)
def test_real_files_have_their_known_counts(data, folder):
    survey = mfinv.read(data / "picca" / folder)
    assert (survey.n_sightlines, survey.n_pixels) == COUNTS[folder]
    assert survey.quantity == "delta"


def test_a_real_forest_matches_astropys_reading(data):
    path = data / "picca/eboss_ivar/delta-28.fits.gz"
    forest, header = fits.getdata(path, 3, header=True)
    survey = mfinv.read(path)
    sky = survey.frame.to_sky(survey.points)
    mine = np.isclose(sky[:, :2], np.degrees([header["RA"], header["DEC"]]), 0, 1e-8).all(axis=1)
    np.testing.assert_array_equal(survey.values[mine], forest["DELTA"])
    np.testing.assert_allclose(1215.67 * (1 + sky[mine, 2]), 10 ** forest["LOGLAM"])
    np.testing.assert_allclose(survey.sigma[mine] ** -2, forest["IVAR"] * forest["CONT"] ** 2)


@pytest.mark.parametrize(
    ("columns", "sigma", "note"),
    [
        ({"WEIGHT": 4, "CONT": 5}, 0.5, "from WEIGHT"),
        ({"WEIGHT": 4, "CONT": 5, "IVAR": 16}, 0.05, "of the flux"),
        ({"DIFF": 1, "CONT": 5, "IVAR": 16}, 0.25, "of delta"),
    ],
)
def test_the_error_comes_from_the_right_column(tmp_path, columns, sigma, note):
    columns = {name: np.full(3, float(value)) for name, value in columns.items()}
    survey = mfinv.read(forest_file(tmp_path / "d.fits", DELTA=DELTA, **columns))
    np.testing.assert_allclose(survey.sigma, sigma)
    assert note in " ".join(survey.notes)


def test_blinded_deltas_are_found_by_name_and_announced(tmp_path):
    padded = [[np.nan, 0.1, -0.2], [0.3, np.nan, np.nan]]
    for path in (
        forest_file(tmp_path / "table.fits", WEIGHT=np.ones(3), DELTA_BLIND=DELTA),
        image_file(tmp_path / "image.fits", WEIGHT=np.abs(padded), DELTA_BLIND=padded),
    ):
        with pytest.warns(MfinvWarning, match="blinded"):
            survey = mfinv.read(path)
        np.testing.assert_array_equal(survey.values, DELTA)
        assert "blinded" in " ".join(survey.notes) and "dropped" not in " ".join(survey.notes)


def test_bad_weights_are_dropped_and_counted(tmp_path):
    survey = mfinv.read(forest_file(tmp_path / "d.fits", DELTA=DELTA, WEIGHT=[0.0, 1.0, -1.0]))
    assert survey.values.tolist() == [-0.2]
    assert survey.notes[-1].startswith("dropped 2 pixels: the error or weight")


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda p: forest_file(p, DELTA=DELTA), "neither IVAR nor WEIGHT"),
        (lambda p: forest_file(p, WEIGHT=DELTA, CONT=DELTA), "neither DELTA nor"),
        (lambda p: forest_file(p, {"RA": 150.0}, DELTA=DELTA, IVAR=DELTA), "in radians"),
        (lambda p: forest_file(p, {"DEC": "north"}, DELTA=DELTA, IVAR=DELTA), "HDU 1: DEC is"),
        (lambda p: forest_file(p, DELTA=list("abc"), IVAR=DELTA), "DELTA does not hold"),
        (
            lambda p: image_file(p, DELTA=np.ones((2, 3)), WEIGHT=np.ones((3, 3))),
            "WEIGHT has shape",
        ),
        (lambda p: image_file(p), "neither DELTA nor"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, write, message):
    with pytest.raises(InputError, match=rf"d\.fits: .*{message}"):
        mfinv.read(write(tmp_path / "d.fits"))


def test_a_file_cut_anywhere_in_its_content_is_refused(tmp_path):
    whole = forest_file(tmp_path / "d.fits", DELTA=DELTA, WEIGHT=np.ones(3)).read_bytes()
    packed, path = gzip.compress(whole), tmp_path / "cut.fits"
    for content in [*(whole[:n] for n in range(0, 5760 + 72, 96)), packed[:-9], packed[:5]]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=re.escape(str(path))):
            mfinv.read(path)
