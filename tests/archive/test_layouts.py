"""Each survey's files are known by their own marks, and read by their own data model."""

import mock_pfs
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from mock_archive import LOGLAM, WAVELENGTH, write_spec

import mfinv
from mfinv.cli import main
from mfinv.errors import InputError, MfinvWarning
from mfinv.io import read_spectrum

ALL = np.arange(4)
LOG_AXIS = {"COEFF0": LOGLAM[0], "COEFF1": 1e-4}


def write(path, *hdus):
    fits.HDUList(list(hdus)).writeto(path, overwrite=True)
    return path


def image(data, name=None, kind=fits.ImageHDU, **header):
    hdu = kind(np.array(data))
    hdu.header.update(header | ({"EXTNAME": name} if name else {}))
    return hdu


def primary(data, **header):
    return image(data, kind=fits.PrimaryHDU, **header)


def catalogue(mock):
    return {"RA": mock.ra, "DEC": mock.dec, "Z": mock.redshift}


def assert_same(survey, other):
    np.testing.assert_allclose(survey.z, other.z, 0, 0.01)
    np.testing.assert_allclose(survey.values, other.values, 0, 0.01)
    np.testing.assert_allclose(survey.sigma, other.sigma, 0.01)


def lamost(path, mock, row, release, **header):
    flux, ivar = mock.flux[row], mock.ivar[row].copy()
    shared, in_any = np.zeros((2, len(flux)))
    ivar[300:320], shared[400], in_any[500] = 0, 1, 1
    facts = {"TELESCOP": "LAMOST", "RA": mock.ra[row], "DEC": mock.dec[row], "OBSID": row + 1}
    facts |= {"Z": mock.redshift[row]} | LOG_AXIS | header
    if release == "DR9":
        columns = {"FLUX": flux, "IVAR": ivar, "WAVELENGTH": WAVELENGTH, "ANDMASK": shared}
        table = Table({name: [values] for name, values in columns.items()} | {"ORMASK": [in_any]})
        head = fits.PrimaryHDU(header=fits.Header(facts))
        return write(path, head, fits.BinTableHDU(table, name="COADD"))
    third = WAVELENGTH if release == "DR5" else flux / mock.continuum[row]
    return write(path, primary([flux, ivar, third, shared, in_any], **facts))


@pytest.mark.parametrize("release", ["pilot", "DR5", "DR9"])
def test_lamost_has_an_inverse_variance_where_sdss_has_none(mock, tmp_path, release):
    spectrum = read_spectrum(lamost(tmp_path / "a.fits", mock, 0, release))
    is_good = np.isfinite(spectrum.sigma)
    assert np.flatnonzero(~is_good).tolist() == [*range(300, 320), 400]
    assert spectrum.sigma[is_good] == pytest.approx(mock.ivar[0, 0] ** -0.5)
    assert spectrum.wavelength == pytest.approx(WAVELENGTH)


def test_lamost_gives_its_own_redshifts_and_flags(mock, tmp_path):
    for row in ALL:
        lamost(tmp_path / f"{row}.fits", mock, row, "DR5", FIB_MASK=2 * (row == 3))
    for quasars in (None, catalogue(mock)):
        survey = mfinv.read(tmp_path, quasars=quasars)
        assert sorted(survey.source_redshift) == pytest.approx(sorted(mock.redshift[:3]))


def test_rows_that_bear_no_survey_s_marks_are_not_guessed(mock, tmp_path):
    flux, ivar = mock.flux[0], 1e4 * mock.ivar[0]
    path = write(tmp_path / "a.fits", primary([flux, ivar, flux, 0 * flux, 0 * flux], **LOG_AXIS))
    with pytest.raises(InputError, match="could be in several orders"):
        read_spectrum(path)
    write(path, primary([flux / 100, ivar], **LOG_AXIS))
    with pytest.raises(InputError, match="if it is an inverse variance"):
        read_spectrum(path)


def test_the_columns_of_sdss_do_not_make_a_file_its_own(mock, tmp_path):
    is_bad = (WAVELENGTH > 3900) & (WAVELENGTH < 3950)
    table = Table({"flux": mock.flux[0], "loglam": LOGLAM, "ivar": mock.ivar[0], "bad": is_bad})
    head = fits.PrimaryHDU(header=fits.Header({"RA": mock.ra[0], "DEC": mock.dec[0]}))
    path = write(tmp_path / "a.fits", head, fits.BinTableHDU(table))
    survey = mfinv.read(path, quasars=catalogue(mock))
    assert np.diff(survey.frame.wavelength(survey.z)).max() == pytest.approx(50, abs=2)


@pytest.mark.parametrize("axis", ["WAVELENGTH", "LAMBDA"])
def test_metadata_do_not_make_a_spectrum_a_mock_or_a_delta_file(tmp_path, axis):
    images = [image(4000 + np.arange(50.0), axis), image(np.full(50, 0.8), "FLUX")]
    images.append(image(np.full(50, 0.1), "ERR"))
    notes = fits.BinTableHDU(Table({"airmass": [1.2]}), name="METADATA")
    path = write(tmp_path / "a.fits", fits.PrimaryHDU(), *images, notes)
    assert mfinv.read(path, quasar_redshift=2.6).values.tolist() == [0.8] * 50


@pytest.mark.parametrize(
    ("flux", "error", "header"),
    [
        ("DATA", "STAT", {}),
        ("SPE_MUSE_TOT_DATA", "SPE_MUSE_TOT_STAT", {}),
        ("FLUX", "ERRS", {"HDUCLAS3": "MSE"}),
        ("SCI", "UNCERT", {"UTYPE": "VarianceUncertainty"}),
    ],
)
def test_an_image_of_variances_is_known_by_its_marks(tmp_path, flux, error, header):
    axis = {"CTYPE1": "AWAV", "CRVAL1": 4750.0, "CRPIX1": 1, "CDELT1": 1.25}
    images = [image(np.ones(9), flux, **axis), image(np.full(9, 75.0**2), error, **header)]
    spectrum = read_spectrum(write(tmp_path / "a.fits", fits.PrimaryHDU(), *images))
    assert spectrum.sigma.tolist() == [75] * 9
    assert spectrum.wavelength[0] == pytest.approx(4751.33, abs=0.01)  # MUSE's are in air


def pfs_arrays(mock):
    """Flux, variance and mask in nJy, on the pixels of PFS."""
    scale = mock_pfs.WAVELENGTH**2 / 2997.92458
    flux = np.array([np.interp(mock_pfs.WAVELENGTH, WAVELENGTH, row) for row in mock.flux]) * scale
    mask = np.zeros(flux.shape, np.int32)
    mask[:, 200:300] = 1 << mock_pfs.BITS["OVERLAP"]
    mask[:, [250, 350]] |= [1 << mock_pfs.BITS["NO_DATA"], 1 << mock_pfs.BITS["CR"]]
    return flux, scale**2 / mock.ivar[:, :1], mask


def pfs_object(path, mock, row):
    flux, variance, mask = (array[row] for array in pfs_arrays(mock))
    # As PFS's library writes it, with the reference one pixel beyond the middle.
    axis = {"CTYPE1": "WAVE", "CUNIT1": "m", "CDELT1": 8e-11, "CRPIX1": len(flux) / 2 + 1.5}
    axis["CRVAL1"] = 1e-10 * mock_pfs.WAVELENGTH.mean()
    bits = {f"HIERARCH MP_{name}": bit for name, bit in mock_pfs.BITS.items()}
    target = fits.BinTableHDU(Table({"fiberFlux": [1.0]}), name="TARGET")
    target.header.update(CATID=1, OBJID=row + 1, RA=mock.ra[row], DEC=mock.dec[row], TARGTYPE=1)
    return write(
        path,
        fits.PrimaryHDU(),
        image(flux, "FLUX", **axis),
        image(mask, "MASK", fits.CompImageHDU, **bits),
        target,
        image([variance, 0 * variance, 0 * variance], "COVAR"),
        fits.BinTableHDU(Table({"visit": [7]}), name="OBSERVATIONS"),
    )


def test_a_pfs_object_has_the_wavelengths_variance_and_mask_of_its_data_model(mock, tmp_path):
    spectrum = read_spectrum(pfs_object(tmp_path / "a.fits", mock, 0))
    is_good = np.isfinite(spectrum.sigma)
    assert spectrum.wavelength == pytest.approx(mock_pfs.WAVELENGTH, abs=1e-6)
    assert np.flatnonzero(~is_good).tolist() == [250, 350]
    assert spectrum.sigma[is_good] ** 2 == pytest.approx(pfs_arrays(mock)[1][0, is_good])


def test_pfs_gives_one_survey_from_objects_and_from_a_coadd(mock, tmp_path):
    flux, variance, mask = pfs_arrays(mock)
    objects = [pfs_object(tmp_path / f"{row}.fits", mock, row) for row in ALL]
    coadd = tmp_path / "coadd.fits"
    mock_pfs.write_coadd(coadd, ALL + 1, mock.ra, mock.dec, flux, variance, mask)
    survey = mfinv.read(coadd, quasars={"objId": ALL + 1, "Z": mock.redshift})
    assert_same(survey, mfinv.read(objects, quasars=catalogue(mock)))
    assert_same(survey, mfinv.read([coadd, *objects], quasars=catalogue(mock)))  # the same visit
    plain = [tmp_path / f"{row}.ecsv" for row in ALL]
    for row, path in enumerate(plain):
        scale = mock_pfs.WAVELENGTH**-2
        columns = {"wave": mock_pfs.WAVELENGTH, "flux": flux[row] * scale}
        columns |= {"var": variance[row] * scale**2, "bad": np.isin(range(len(scale)), (250, 350))}
        Table(columns, meta={"RA": mock.ra[row], "DEC": mock.dec[row]}).write(path)
    assert_same(survey, mfinv.read(plain, quasars=catalogue(mock)))
    with pytest.raises(InputError, match=r"holds 4 PFS spectra.*'quasars'"):
        read_spectrum(coadd)


@pytest.mark.parametrize(("medium", "shift"), [("WAVE", 0), ("AWAV", 1.13)])
def test_weave_is_its_counts_times_its_sensitivity(mock, tmp_path, medium, shift):
    sensitivity = np.tile(1e-18 * (2 + np.sin(WAVELENGTH / 20)), (4, 1))
    axis = {"CTYPE1": medium, "CRVAL1": 3700.0, "CRPIX1": 1, "CD1_1": 1.0}
    at = np.searchsorted(WAVELENGTH, 3700 + np.arange(2300))
    fibres = {"FIBRERA": mock.ra, "FIBREDEC": mock.dec, "STATUS": ["A", "A", "A", "P"]}

    def read(sensitivity):
        path = write(
            tmp_path / "stack_1.fit",
            fits.PrimaryHDU(),
            image((1e-17 * mock.flux / sensitivity)[:, at], "BLUE_DATA", **axis),
            image((1e34 * mock.ivar * sensitivity**2)[:, at], "BLUE_IVAR"),
            image(sensitivity[:, at], "BLUE_SENSFUNC"),
            fits.BinTableHDU(Table(fibres), name="FIBTABLE"),
        )
        return mfinv.read(path, quasars=catalogue(mock))

    survey = read(sensitivity)
    assert survey.n_sightlines == 3  # the last fibre is parked
    assert_same(survey, read(np.ones_like(sensitivity)))
    assert np.abs(survey.frame.wavelength(survey.z) - 4000 - shift).min() < 0.01


def test_deltas_give_other_programs_their_noise_and_their_keywords(mock, tmp_path):
    specs = [write_spec(tmp_path, mock, row) for row in ALL]
    assert main(["deltas", *map(str, specs), "-o", str(tmp_path / "out"), "--no-picture"]) == 0
    table, header = fits.getdata(tmp_path / "out/Delta/delta-0.fits.gz", "1", header=True)
    # picca's 1D power and qsonic take IVAR for that of δ.
    assert table["IVAR"] == pytest.approx(mock.ivar[0, 0] * table["CONT"] ** 2, rel=0.15)
    assert (header["TARGETID"], header["WAVE_SOLUTION"]) == (1, "lin")
    assert header["DELTA_LAMBDA"] == pytest.approx(np.diff(table["LAMBDA"]).mean(), rel=0.01)
    assert header["MEANRESO_PIX"] == pytest.approx(1, rel=0.01)
    survey, raw = mfinv.read(tmp_path / "out"), mfinv.read(specs)
    assert_same(survey, raw)
    assert survey.source_redshift == pytest.approx(raw.source_redshift)


@pytest.mark.parametrize(("night", "label"), [(20210514, "desi_m2"), (20240410, "desi_dr3")])
def test_deltas_of_recent_nights_are_labelled_as_picca_does(mock, desi, tmp_path, night, label):
    quasars = Table(catalogue(mock) | {"LASTNIGHT": [20210101, night, 20210101, 20210101]})
    quasars.write(tmp_path / "q.csv")
    options = ["--quasars", str(tmp_path / "q.csv"), "-o", str(tmp_path / "out"), "--no-picture"]
    assert main(["deltas", str(desi[0]), *options]) == 0
    with fits.open(tmp_path / "out/Delta/delta-0.fits.gz") as hdus:
        assert [hdu.header["BLINDING"] for hdu in hdus[1:]] == [label] * 4
        assert "DELTA_BLIND" in hdus[1].columns.names
    with pytest.warns(MfinvWarning, match="labelled as blinded"):
        assert mfinv.read(tmp_path / "out").n_sightlines == 4


def test_a_forest_that_reaches_lyman_beta_warns(mock, desi):
    with pytest.warns(MfinvWarning, match="blueward of their quasar's Lyman-β"):
        mfinv.read(desi[0], quasars=desi[1], forest=(1000, 1185))


def test_a_mock_of_pfs_becomes_a_map_whose_errors_cover_the_truth(tmp_path):
    correlation, share = mock_pfs.run(tmp_path, 60, seed=0, redshifts=(2.25, 2.45))
    assert correlation > 0.5
    assert 0.55 < share < 0.8  # so small a field has few independent places
