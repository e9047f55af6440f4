import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from mfinv import InputError, MfinvWarning
from mfinv.io import Spectrum, read_spectrum

N = 20
WAVE = 10 ** (3.6 + 1e-4 * np.arange(N))
FLUX, SIGMA, CONTINUUM = np.linspace(1, 3, N), np.linspace(0.1, 0.2, N), np.linspace(3, 4, N)
IRAF_LOG = {"CRVAL1": 3.6, "CD1_1": 1e-4, "DC-FLAG": 1, "CTYPE1": "LINEAR"}


def primary(data, cards=()):
    return fits.PrimaryHDU(np.array(data), fits.Header(dict(cards)))


def image(data, name=None):
    return fits.ImageHDU(data, name=name)


def table(name=None, **columns):
    return [fits.PrimaryHDU(), fits.BinTableHDU(Table(columns), name=name)]


def popler():
    rows = [FLUX / CONTINUUM, SIGMA / CONTINUUM, SIGMA, CONTINUUM, *np.ones((5, N))]
    hdu = primary(rows, {**IRAF_LOG, "CTYPE1": "LOGLIN"})
    hdu.header["HISTORY"] = "Output from UVES POst Pipeline Echelle Reduction"
    return [hdu]


def variable_length():
    arrays = {"WAVE": WAVE, "FLUX": FLUX, "ERR": SIGMA}
    columns = [fits.Column(name, "PD()", array=[array]) for name, array in arrays.items()]
    return [fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns)]


PRODUCTS = {
    "UVES_popler": popler,
    "two rows": lambda: [primary([FLUX, SIGMA], IRAF_LOG)],
    "IRAF bands": lambda: [
        primary(
            [[FLUX], [CONTINUUM], [SIGMA]],
            {
                **IRAF_LOG,
                "BANDID1": "spectrum - cleaned",
                "BANDID2": "background",
                "BANDID3": "sigma - fit",
            },
        )
    ],
    "SDSS spSpec": lambda: [
        primary([FLUX, FLUX - 1, SIGMA, 0 * FLUX], {"COEFF0": 3.6, "COEFF1": 1e-4})
    ],
    "SDSS spec": lambda: [
        *table("COADD", flux=FLUX, loglam=np.log10(WAVE), ivar=SIGMA**-2, model=CONTINUUM),
        table("B1", flux=FLUX[:5], loglam=FLUX[:5], ivar=FLUX[:5])[1],
    ],
    "X-shooter images": lambda: [
        primary(FLUX, {**IRAF_LOG, "CRVAL1": 2.6, "CUNIT1": "nm"}),
        image(SIGMA, "ERRS"),
        image(np.zeros(N, dtype=np.uint32), "QUAL"),
    ],
    "ESO archive row": lambda: table(WAVE=[WAVE / 10] * units.nm, FLUX=[FLUX], ERR=[SIGMA]),
    "variable-length row": variable_length,
    "falling wavelengths": lambda: table(wave=WAVE[::-1], flux=FLUX[::-1], var=SIGMA[::-1] ** 2),
    "named extensions": lambda: [
        fits.PrimaryHDU(),
        image(WAVE, "WAVELENGTH"),
        image(SIGMA**-2, "IVAR"),
        image(FLUX, "FLUX"),
    ],
}


def write(path, hdus):
    fits.HDUList(hdus).writeto(path)
    return path


@pytest.mark.parametrize("product", PRODUCTS)
def test_every_product_gives_the_same_spectrum(tmp_path, product):
    spectrum = read_spectrum(write(tmp_path / "q.fits", PRODUCTS[product]()))
    np.testing.assert_allclose(
        [spectrum.wavelength, spectrum.flux, spectrum.sigma], [WAVE, FLUX, SIGMA]
    )
    if product == "UVES_popler":
        np.testing.assert_allclose(spectrum.continuum, CONTINUUM)
    else:
        assert spectrum.continuum is None


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE1": "WAVE", "CUNIT1": "nm", "CRVAL1": 400, "CDELT1": 0.1, "CRPIX1": -3},
        {"CTYPE1": "WAVE", "CUNIT1": "m", "CRVAL1": 4e-7, "CDELT1": 1e-10, "PC1_1": 2, "CRPIX1": 1},
        {"CTYPE1": "WAVE-LOG", "CUNIT1": "Angstrom", "CRVAL1": 4000, "CD1_1": 9, "CRPIX1": 5},
    ],
)
def test_standard_axes_match_wcslib(tmp_path, cards):
    hdu = primary(FLUX, cards)
    expected = WCS(hdu.header).pixel_to_world_values(np.arange(N)) * 1e10
    np.testing.assert_allclose(
        read_spectrum(write(tmp_path / "q.fits", [hdu])).wavelength, expected
    )


def test_air_wavelengths_become_vacuum(tmp_path):
    hdu = primary(FLUX, {"CTYPE1": "AWAV", "CRVAL1": 6562.80, "CDELT1": 1, "CRPIX1": 1})
    h_alpha = read_spectrum(write(tmp_path / "q.fits", [hdu])).wavelength[0]
    assert h_alpha == pytest.approx(6564.61, abs=0.01)


def test_flagged_pixels_lose_their_weight(tmp_path):
    hdus = table(wave=WAVE, flux=FLUX, err=SIGMA, qual=4 * (np.arange(N) == 7))
    assert np.flatnonzero(np.isinf(read_spectrum(write(tmp_path / "q.fits", hdus)).sigma)) == [7]


def test_a_missing_unit_is_inferred_only_where_it_can_be(tmp_path):
    path = tmp_path / "q.txt"
    np.savetxt(path, np.column_stack([WAVE / 10, FLUX, SIGMA]))
    with pytest.warns(MfinvWarning, match="taken as nm"):
        np.testing.assert_allclose(read_spectrum(path).wavelength, WAVE)
    np.savetxt(path, np.column_stack([WAVE / 1e4, FLUX, SIGMA]))
    with pytest.raises(InputError, match="'wavelength_unit'"):
        read_spectrum(path)
    np.testing.assert_allclose(read_spectrum(path, wavelength_unit=units.um).wavelength, WAVE)


def test_unnamed_rows_and_columns_are_not_guessed_at(tmp_path):
    rows = write(tmp_path / "q.fits", [primary([FLUX, CONTINUUM, SIGMA], IRAF_LOG)])
    np.savetxt(text := tmp_path / "q.txt", np.column_stack([WAVE, FLUX, CONTINUUM, SIGMA]))
    for path, names in ((rows, "flux,continuum,sigma"), (text, "wave,flux,continuum,sigma")):
        with pytest.raises(InputError, match="'columns'"):
            read_spectrum(path)
        np.testing.assert_allclose(read_spectrum(path, columns=names).sigma, SIGMA)


@pytest.mark.parametrize(
    ("hdus", "message"),
    [
        (lambda: [primary(FLUX)], "no column wavelength"),
        (lambda: [primary(np.ones((50, 50)), IRAF_LOG)], "not one spectrum"),
        (lambda: [primary(FLUX, {**IRAF_LOG, "CTYPE1": "FREQ"})], "CTYPE1 is FREQ"),
        (lambda: [primary(FLUX, {"CRVAL1": 4000})], "CDELT1 is missing"),
        (lambda: [primary(FLUX, IRAF_LOG), image(SIGMA[1:], "ERROR")], r"sigma has shape \(19,\)"),
        (lambda: table(wave=[WAVE] * 2, flux=[FLUX] * 2), "2 spectra"),
        (lambda: [fits.PrimaryHDU()], "no data"),
    ],
)
def test_what_is_not_one_spectrum_is_refused(tmp_path, hdus, message):
    with pytest.raises(InputError, match=rf"q\.fits: .*{message}"):
        read_spectrum(write(tmp_path / "q.fits", hdus()))


def test_the_error_file_must_match(tmp_path):
    flux = write(tmp_path / "f.fits", [primary(FLUX, IRAF_LOG)])
    short = write(tmp_path / "short.fits", [primary(SIGMA[1:], IRAF_LOG)])
    shifted = write(tmp_path / "shifted.fits", [primary(SIGMA, {**IRAF_LOG, "CRVAL1": 3.7})])
    for error, message in ((short, "19 errors for 20"), (shifted, "must match"), (flux, "itself")):
        with pytest.raises(InputError, match=message):
            read_spectrum(flux, error)
    np.savetxt(tmp_path / "e.txt", np.column_stack([WAVE, SIGMA]))
    np.testing.assert_allclose(read_spectrum(flux, tmp_path / "e.txt").sigma, SIGMA)


def test_quantities_are_converted_and_left_unchanged():
    wavelength = [500.0, 400.0] * units.nm
    spectrum = Spectrum(wavelength, [1, 2] * units.Jy, 100 * units.mJy)
    np.testing.assert_allclose(
        [spectrum.wavelength, spectrum.flux, spectrum.sigma], [[4000, 5000], [2, 1], [0.1, 0.1]]
    )
    assert wavelength.value.tolist() == [500, 400]


def test_um184_reads_the_same_from_fits_and_from_text(data):
    pair = read_spectrum(data / "spectra/UM184_nF.fits", data / "spectra/UM184_nE.fits")
    text = read_spectrum(data / "spectra/UM184.dat.gz")
    np.testing.assert_allclose(pair.wavelength, text.wavelength, rtol=1e-6)
    np.testing.assert_allclose([pair.flux, pair.sigma], [text.flux, text.sigma], 1e-4, 1e-6)


def test_real_spectra_match_other_readers(data):
    uves = read_spectrum(path := data / "spectra/q0002m422.txt.gz")
    columns = [uves.wavelength, uves.flux, uves.sigma, uves.continuum]
    np.testing.assert_array_equal(columns, np.loadtxt(path).T)
    example = read_spectrum(path := data / "spectra/specexample1.fits")
    np.testing.assert_array_equal(example.continuum, fits.getdata(path, "CONTINUUM"))
    np.testing.assert_array_equal(example.wavelength, fits.getdata(path, "WAVELENGTH"))
