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
        with pytest.warns(MfinvWarning, match="blinded.*their map is not blind"):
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


@pytest.mark.parametrize("keyword", ["SMSCALE", "RSNR"])
def test_qsonics_ivar_is_already_that_of_delta(tmp_path, keyword):
    columns = {"DELTA": DELTA, "IVAR": [100.0] * 3, "CONT": [5.0] * 3}
    survey = mfinv.read(forest_file(tmp_path / "d.fits", {keyword: 16.0}, **columns))
    np.testing.assert_allclose(survey.sigma, 0.1)


def test_real_qsonic_deltas_have_their_known_noise(data):
    survey = mfinv.read(data / "qsonic")
    assert (survey.n_sightlines, np.median(survey.sigma).round(2)) == (9, 1.23)


def test_pixels_behind_their_quasar_are_not_forest(tmp_path):
    columns = {"DELTA": DELTA, "IVAR": np.ones(3)}
    with pytest.raises(InputError, match="every pixel is redward"):
        mfinv.read(forest_file(tmp_path / "a.fits", {"Z": 0.35}, **columns))
    survey = mfinv.read(forest_file(tmp_path / "b.fits", {"Z": 4001 / 1215.67 - 1}, **columns))
    np.testing.assert_array_equal(survey.values, DELTA[:2])
    with pytest.warns(MfinvWarning, match="Lyman-β"):
        mfinv.read(forest_file(tmp_path / "c.fits", {"Z": 3.0}, **columns))


def test_a_loglam_in_angstrom_is_named(tmp_path):
    path = forest_file(tmp_path / "d.fits", DELTA=DELTA, IVAR=np.ones(3))
    fits.setval(path, "TTYPE1", value="LOGLAM", ext=1)
    with pytest.raises(InputError, match="LOGLAM holds 4000, not a logarithm"):
        mfinv.read(path)


def test_each_forest_keeps_its_order_and_resolution_through_cuts(tmp_path):
    headers = [{"ORDER": 0, "MEANRESO": 50.0}, {"ORDER": 2}, {}, {"MEANRESO": 10.0}]
    for number, header in enumerate(headers):
        place = {"RA": 1 - number / 100}
        forest_file(tmp_path / f"{number}.fits", header | place, DELTA=DELTA, IVAR=np.ones(3))
    survey = mfinv.read(tmp_path, ra=(55.9, 60), wavelength=(4000.5, 5000), quantity="flux")
    free = [[1, 1, 0], [1, 1, 1], [1, 0, 0]]
    np.testing.assert_array_equal(survey.continuum_sigma, np.where(free, np.inf, 0))
    np.testing.assert_allclose(survey.fwhm, [np.nan, np.nan, 117.741], 1e-5)
    assert "removed each forest's mean and slope" in " ".join(survey.notes)


def test_the_order_is_found_in_the_records_of_the_run(tmp_path):
    for folder in ("Delta", "Log"):
        (tmp_path / folder).mkdir()
    image_file(tmp_path / "Delta/d.fits", DELTA=np.ones((2, 3)), WEIGHT=np.ones((2, 3)))
    fits.PrimaryHDU(header=fits.Header({"FITORDER": 0})).writeto(
        tmp_path / "Log/delta_attributes.fits.gz"
    )
    assert mfinv.read(tmp_path).continuum_sigma.tolist() == [[np.inf]] * 2
    (tmp_path / ".config.ini").write_text("[expected flux]\ntype = TrueContinuum\n")
    assert mfinv.read(tmp_path).continuum_sigma is None
