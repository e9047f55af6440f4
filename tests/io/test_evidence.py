"""What a spectrum's file says about its numbers is used, noted, or makes the file ambiguous."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table

import mfinv
from mfinv import InputError, MfinvWarning
from mfinv.io import read_spectrum

N = 60
WAVE = 4000 + 0.8 * np.arange(N)
FLUX = np.random.default_rng(0).normal(0.8, 0.02, N)
SIGMA = np.full(N, 0.02)
AXIS = {"CRVAL1": 4000.0, "CDELT1": 0.8, "CRPIX1": 1}
BAD = np.arange(N) % 6 == 3
C = 299_792.458


def table(header=(), name=None, **columns):
    hdu = fits.BinTableHDU(Table(columns), name=name)
    hdu.header.update(dict(header))
    return hdu


def image(data, name=None, header=()):
    return fits.ImageHDU(np.array(data), fits.Header(dict(header)), name)


@pytest.fixture
def write(tmp_path):
    def write(*extensions, data=None, header=(), name="q.fits"):
        primary = fits.PrimaryHDU(data)
        primary.header.update(dict(header))
        fits.HDUList([primary, *extensions]).writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return write


def is_bad(spectrum):
    return ~np.isfinite(spectrum.sigma)


MASKS = {
    "specutils": {"wavelength": WAVE, "flux": FLUX, "uncertainty": SIGMA, "mask": BAD},
    "PypeIt coadd": {
        "wave": WAVE,
        "wave_grid_mid": WAVE,
        "flux": FLUX,
        "ivar": SIGMA**-2,
        "mask": 1 - BAD,
    },
    "PypeIt counts": {
        "BOX_COUNTS": 2 * FLUX,
        "OPT_WAVE": WAVE,
        "OPT_COUNTS": FLUX,
        "OPT_COUNTS_IVAR": SIGMA**-2,
        "OPT_MASK": ~BAD,
    },
    "logical DQ": {"wave": WAVE, "flux": FLUX, "err": SIGMA, "dq": BAD},
    "COS weights": {"wave": WAVE, "flux": FLUX, "err": SIGMA, "DQ": 4 + BAD, "DQ_WGT": 2.0 * ~BAD},
    "bits": {"wave": WAVE, "flux": FLUX, "err": SIGMA, "mask": 16 * BAD},
    "zeroed where set": {"wave": WAVE, "flux": FLUX * ~BAD, "err": SIGMA, "mask": 1 * BAD},
    "zeroed where clear": {"wave": WAVE, "flux": FLUX * ~BAD, "err": SIGMA, "mask": 1 - BAD},
}


@pytest.mark.parametrize("kind", MASKS)
def test_each_mask_is_read_in_its_own_sense(write, kind):
    spectrum = read_spectrum(write(table(**MASKS[kind])))
    np.testing.assert_array_equal(is_bad(spectrum), BAD)
    np.testing.assert_allclose(spectrum.flux[~BAD], FLUX[~BAD])
    assert "taken as bad" in " ".join(spectrum.notes)


def test_specutils_may_mask_most_of_an_image(write):
    mask = image(np.uint8(~BAD), "MASK", {"BFORM": "L"})
    path = write(image(SIGMA, "STD"), mask, data=FLUX, header=AXIS)
    np.testing.assert_array_equal(is_bad(read_spectrum(path)), ~BAD)


@pytest.mark.parametrize(("name", "value", "n_bad"), [("mask", -9999, 0), ("dq", 4, N)])
def test_a_mask_may_be_blank_or_reject_everything(write, name, value, n_bad):
    path = write(table(wave=WAVE, flux=FLUX, err=SIGMA, **{name: np.full(N, value)}))
    assert is_bad(read_spectrum(path)).sum() == n_bad


def test_only_the_flags_that_hubble_calls_serious_count(write):
    hdu = table({"SDQFLAGS": 31743}, wave=WAVE, flux=FLUX, error=SIGMA, dq=1024 + 16 * BAD)
    np.testing.assert_array_equal(is_bad(read_spectrum(write(hdu))), BAD)


def test_a_mask_of_unclear_sense_is_warned_of_or_asked_about(tmp_path):
    path, half = tmp_path / "q.txt", np.arange(N) < N / 2
    np.savetxt(path, np.column_stack([WAVE, FLUX, SIGMA, ~BAD]), header="wave flux err mask")
    with pytest.warns(MfinvWarning, match="rarer value"):
        np.testing.assert_array_equal(is_bad(read_spectrum(path)), BAD)
    np.savetxt(path, np.column_stack([WAVE, FLUX, SIGMA, half]), header="wave flux err mask")
    with pytest.raises(InputError, match="mask=bad or mask=good"):
        read_spectrum(path)
    np.testing.assert_array_equal(is_bad(read_spectrum(path, columns="mask=bad")), half)
    np.testing.assert_array_equal(is_bad(read_spectrum(path, columns="mask=good")), ~half)


def test_a_mask_may_be_written_as_true_and_false(tmp_path):
    Table(MASKS["specutils"]).write(path := tmp_path / "q.csv")
    np.testing.assert_array_equal(is_bad(read_spectrum(path)), BAD)


def test_a_second_file_may_have_another_unit(write):
    flux = write(data=FLUX, header=AXIS | {"BUNIT": "Jy"})
    error = write(data=1000 * SIGMA, header={"BUNIT": "mJy"}, name="e.fits")
    np.testing.assert_allclose(read_spectrum(flux, error).sigma, SIGMA)


def test_bad_pixels_need_no_wavelength(write):
    columns = MASKS["PypeIt coadd"] | {"wave": WAVE * ~BAD}
    np.testing.assert_array_equal(read_spectrum(write(table(**columns))).wavelength, WAVE[~BAD])
    with pytest.raises(InputError, match="row 4: wavelength must be positive"):
        read_spectrum(write(table(**columns | {"mask": np.ones(N)})))


def test_columns_that_are_passed_over_are_named(write):
    path = write(table(wave=WAVE, flux=FLUX, err=SIGMA, telluric=FLUX, sky=FLUX))
    assert "columns that were not used: telluric, sky" in mfinv.read(path, redshift=(2, 3)).notes


@pytest.mark.parametrize(
    ("header", "columns"),
    [({"Z_EM": 2.4}, {}), ({}, {"z": 0 * WAVE + 2.4}), ({"Z": -1}, {"zqso": 0 * WAVE + 2.4})],
)
def test_the_files_redshift_sets_the_forest_only_if_that_is_asked_for(write, header, columns):
    path = write(table(wave=WAVE, flux=FLUX, err=SIGMA, **columns), header=header)
    assert read_spectrum(path).quasar_redshift == 2.4
    for options, last in (
        ({"forest": (1040, 1185)}, 1185 * 3.4),
        ({"quasar_redshift": 2.41}, 1185 * 3.41),
        ({"wavelength": (4000, 4045)}, 4045),
        ({"wavelength": (4000, 4045), "forest": (1040, 1185)}, 1185 * 3.4),
    ):
        np.testing.assert_array_equal(mfinv.read(path, **options).values, FLUX[last >= WAVE])
    with pytest.warns(MfinvWarning, match="whole spectrum"):
        assert mfinv.read(path).n_pixels == N


def test_a_redshift_that_leaves_no_forest_is_not_the_quasars(write):
    path = write(table(wave=WAVE, flux=FLUX, err=SIGMA), header={"Z": 1.0})
    with pytest.warns(MfinvWarning, match="whole spectrum"):
        survey = mfinv.read(path)
    assert survey.n_pixels == N and "would leave no forest" in " ".join(survey.notes)


@pytest.mark.parametrize(
    ("header", "start"),
    [
        ({"VACUUM": False}, 4001.13),
        ({"VACUUM": False, "CTYPE1": "WAVE"}, 4001.13),
        ({"AIRORVAC": "air"}, 4001.13),
        ({"METADATA": '{"airvac": "air"}'}, 4001.13),
        ({"WAT1_001": "wtype=linear label=Air wavelength"}, 4001.13),
        ({"CTYPE1": "WAVELENGTH [Ang]", "HIERARCH ESO PRO REC1 PIPE ID": "uves/5.10"}, 4001.13),
        ({"VACUUM": True, "HIERARCH ESO PRO REC1 PIPE ID": "uves/5.10"}, 4000),
        ({"HIERARCH ESO PRO REC1 PIPE ID": "uves/5", "HIERARCH ESO PRO REC2 PIPE ID": "a/1"}, 4000),
        ({"HISTORY": "Converted wavelengths from air to vacuum", "AIRMASS": 1.2}, 4000),
    ],
)
def test_headers_mark_air_in_several_ways(write, header, start):
    path = write(data=FLUX, header=AXIS | header)
    spectrum = read_spectrum(path)
    assert spectrum.wavelength[0] == pytest.approx(start, abs=0.005)
    assert ("from air" if start > 4000 else "taken as vacuum") in spectrum.notes[0]
    assert read_spectrum(path, medium="vacuum").wavelength[0] == 4000
    assert read_spectrum(path, medium="air").wavelength[0] == pytest.approx(4001.13, abs=0.005)


def test_tables_and_text_mark_air_too(write, tmp_path):
    np.savetxt(text := tmp_path / "q.txt", np.c_[WAVE, FLUX], header="Wavelengths are in air")
    for path in (text, write(table({"TCTYP1": "AWAV"}, wave=WAVE, flux=FLUX))):
        assert read_spectrum(path).wavelength[0] == pytest.approx(4001.13, abs=0.005)
    assert read_spectrum(write(table(wave_air=WAVE - 2500, flux=FLUX))).wavelength[0] == 1500
    with pytest.raises(InputError, match=r"in air by VACUUM = F.*'medium'"):
        read_spectrum(write(data=FLUX, header=AXIS | {"VACUUM": False, "AIRORVAC": "vac"}))


@pytest.mark.parametrize("unit", ["1E-17 erg/cm^2/s/Ang", "10**-19 W/(m2 nm)", "uJy"])
def test_a_calibrated_flux_near_one_is_not_taken_for_normalised(write, unit):
    path = write(table(name="COADD", wave=WAVE, flux=FLUX, err=SIGMA), header={"BUNIT": unit})
    with pytest.raises(InputError, match=r"not normalised.*'continuum'"):
        mfinv.read(path, quasar_redshift=2.6)
    np.testing.assert_array_equal(mfinv.read(path, quasar_redshift=2.6, continuum=1).values, FLUX)


def test_a_flux_that_is_called_normalised_is_not_divided_again(write):
    hdu = table(wave=WAVE, flux=FLUX, err=SIGMA, continuum=0 * FLUX + 1.2)
    path = write(hdu, header={"CONTNORM": True, "BUNIT": "1e-17 erg/s/cm2/A"})
    np.testing.assert_array_equal(mfinv.read(path, quasar_redshift=2.6).values, FLUX)


def spspec(write):
    mask = np.where(np.arange(N) == 0, 2.0**30, 0)  # an emission line, which is no fault
    lines = table(wave=[1.0], flux=[1.0], delta=[1.0])
    header = {"COEFF0": np.log10(4000), "COEFF1": 1e-4}
    return write(lines, data=np.array([FLUX, FLUX - 1, SIGMA, mask, mask]), header=header)


LAYOUTS = {
    "spSpec": spspec,
    "specutils": lambda write: write(image(SIGMA, "STD"), data=FLUX, header=AXIS),
    "Astrocook": lambda write: write(table(x=WAVE / 10 * units.nm, xmin=WAVE, y=FLUX, dy=SIGMA)),
    "CLAMATO": lambda write: write(image(SIGMA), image(WAVE), image(0 * WAVE), data=FLUX),
    "ESO": lambda write: write(table(WAVEL=WAVE, FLUX=FLUX, FLUXERR=SIGMA)),
    "ESO uncalibrated": lambda write: write(
        table(WAVE=[WAVE], FLUX_REDUCED=[FLUX], ERR_REDUCED=[SIGMA])
    ),
    "variance in another unit": lambda write: write(
        table(wave=WAVE, flux=FLUX * units.Jy, var=(1000 * SIGMA * units.mJy) ** 2)
    ),
    "inverse variance in another unit": lambda write: write(
        image((SIGMA / 10) ** -2, "IVAR", {"BUNIT": "(1E-16 erg/cm^2/s/Ang)^-2"}),
        data=FLUX,
        header=AXIS | {"BUNIT": "1E-17 erg/cm^2/s/Ang"},
    ),
    "no CRPIX1": lambda write: write(
        data=np.array([FLUX, SIGMA]), header={"CRVAL1": 3999.2, "CDELT1": 0.8}
    ),
    "PC1_1 alone": lambda write: write(
        data=np.array([FLUX, SIGMA]), header={"CRVAL1": 4000, "PC1_1": 0.8, "CRPIX1": 1}
    ),
    "INHERIT": lambda write: write(
        image(FLUX, "FLUX", {"INHERIT": True}), image(SIGMA, "ERR"), header=AXIS
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_spectrum(write, layout):
    spectrum = read_spectrum(LAYOUTS[layout](write))
    np.testing.assert_allclose([spectrum.flux, spectrum.sigma], [FLUX, SIGMA])
    np.testing.assert_allclose(spectrum.wavelength[:2], WAVE[:2], atol=0.13)
    assert spectrum.wavelength[0] == pytest.approx(4000)


@pytest.mark.parametrize("with_heap", [False, True])
def test_a_null_is_found_before_scaling(write, with_heap):
    stored = np.where(BAD, -32768, 800).astype(np.int16)
    columns = [fits.Column("wave", "D", array=WAVE), fits.Column("flux", "I", array=stored)]
    columns += [fits.Column("other", "PJ()", array=[[1]] * N)] * with_heap
    path = write(fits.BinTableHDU.from_columns(columns))
    with fits.open(path, mode="update") as hdus:
        hdus[1].header.update(TSCAL2=0.001, TNULL2=-32768)
    np.testing.assert_allclose(read_spectrum(path).flux, np.where(BAD, np.nan, 0.8))


@pytest.mark.parametrize(("blank", "zero"), [(0, 0), (-32768, 32768)])
def test_blank_pixels_of_an_image_are_missing(write, blank, zero):
    path = write(data=np.where(BAD, blank, 7).astype(np.int16), header=AXIS | {"BLANK": blank})
    card = f"BZERO   = {zero:20}".ljust(80) + "END".ljust(80)
    path.write_bytes(path.read_bytes().replace(b"END".ljust(160), card.encode()))
    np.testing.assert_array_equal(read_spectrum(path).flux, np.where(BAD, np.nan, 7 + zero))


def test_a_part_of_several_groups_is_stepped_over(write):
    path = write(table(wave=WAVE, flux=FLUX))
    cards = {"XTENSION": "FOREIGN", "BITPIX": 8, "NAXIS": 1, "NAXIS1": 2880, "PCOUNT": 0}
    foreign = fits.Header(cards | {"GCOUNT": 3}).tostring().encode() + bytes(3 * 2880)
    content = path.read_bytes()
    path.write_bytes(content[:2880] + foreign + content[2880:])
    np.testing.assert_array_equal(read_spectrum(path).flux, FLUX)


def test_an_unnamed_inverse_variance_is_not_taken_for_an_error(tmp_path):
    np.savetxt(path := tmp_path / "q.txt", np.column_stack([WAVE, FLUX, SIGMA**-2]))
    with pytest.raises(InputError, match=r"inverse variance.*'columns': wavelength,flux,ivar"):
        mfinv.read(path)
    np.testing.assert_allclose(read_spectrum(path, columns="wavelength,flux,ivar").sigma, SIGMA)


@pytest.mark.parametrize(
    ("header", "columns", "fwhm"),
    [
        ({"SPEC_RES": 5300.0}, {}, C / 5300),
        ({"RESVEL": 50.0}, {}, 50),
        ({}, {"wdisp": 0 * WAVE + 1}, 69.03 * 2.3548),
        ({}, {"resol": 0 * WAVE + 45000}, C / 45000),
        ({}, {"fwhm": WAVE / 20000 * units.nm}, C / 2000),
    ],
)
def test_the_resolution_reaches_the_survey(write, header, columns, fwhm):
    path = write(table(wave=WAVE, flux=FLUX, err=SIGMA, **columns), header=header)
    np.testing.assert_allclose(read_spectrum(path).fwhm, fwhm, 1e-4)
    survey = mfinv.read(path, quasar_redshift=2.6, quantity="delta")
    np.testing.assert_allclose(survey.fwhm, [fwhm], 1e-4)


def test_a_continuum_may_come_from_a_second_file(write, tmp_path):
    continuum = 5 + (WAVE - 4000) / 10
    path = write(table(wave=WAVE, flux=FLUX * continuum, err=SIGMA * continuum))
    (knots := tmp_path / "knots.txt").write_text("3990 4\n4020 7\n4100 15\n")
    for second in (write(data=continuum, name="c.fits"), knots):
        survey = mfinv.read(path, quasar_redshift=2.6, continuum=second)
        np.testing.assert_allclose([survey.values, survey.sigma], [FLUX, SIGMA])
    (listing := tmp_path / "all.csv").write_text("file,ra,dec,z,cont_file\nq.fits,1,1,2.6,c.fits")
    np.testing.assert_allclose(mfinv.read(listing).values, FLUX)
    with pytest.raises(InputError, match="59 values for 60 fluxes"):
        read_spectrum(path, continuum=write(data=continuum[1:], name="c.fits"))
    with pytest.raises(InputError, match="the flux itself"):
        read_spectrum(path, continuum=path)


PARTS = (slice(25, N), slice(0, 35))


def as_rows(write):
    rows = {"WAVELENGTH": WAVE, "FLUX": FLUX, "ERROR": SIGMA, "DQ": np.zeros(N, dtype=int)}
    return write(table(**{name: [row[part] for part in PARTS] for name, row in rows.items()}))


def as_tables(write, sources=(1, 1)):
    return write(
        *(
            table(
                name=f"OBJ000{source}-DET01-ORDER003{order}",
                OPT_WAVE=np.append(WAVE[part], [0] * order),
                OPT_FLAM=np.append(FLUX[part], [0] * order),
                OPT_FLAM_IVAR=np.append(SIGMA[part] ** -2, [0] * order),
            )
            for order, (source, part) in enumerate(zip(sources, PARTS, strict=True))
        )
    )


def as_images(write):
    images = {"SCIDATA": FLUX, "ERRDATA": SIGMA, "WAVEDATA_VAC_BARY": WAVE}
    return write(*(image([row[part] for part in PARTS], name) for name, row in images.items()))


@pytest.mark.parametrize("layout", [as_rows, as_tables, as_images])
def test_orders_are_averaged_where_they_overlap(write, layout):
    spectrum = read_spectrum(layout(write))
    n_orders = np.where((np.arange(N) >= 25) & (np.arange(N) < 35), 2, 1)
    np.testing.assert_allclose(
        [spectrum.wavelength, spectrum.flux, spectrum.sigma], [WAVE, FLUX, SIGMA / n_orders**0.5]
    )


def test_merging_keeps_all_the_weight_and_fills_one_orders_gaps_from_the_other(write):
    rng = np.random.default_rng(1)
    wave, continuum = np.array([WAVE, 4020.3 + 0.7 * np.arange(N)]), rng.uniform(1, 3, (2, N))
    sigma = rng.uniform(0.02, 0.05, (2, N))
    sigma[0, 40] = 0
    flux = rng.normal(0.8 * continuum, sigma)
    spectrum = read_spectrum(write(table(wave=wave, flux=flux, err=sigma, cont=continuum)))
    weight = (continuum[sigma > 0] / sigma[sigma > 0]) ** 2
    merged = (spectrum.continuum / spectrum.sigma) ** 2
    assert merged.sum() == pytest.approx(weight.sum())
    expected = weight @ (flux / continuum)[sigma > 0]
    assert merged @ (spectrum.flux / spectrum.continuum) == pytest.approx(expected)
    assert np.diff(spectrum.wavelength).min() > 0.2
    with pytest.warns(MfinvWarning, match="orders disagree"):
        read_spectrum(write(table(wave=wave, flux=flux, err=sigma)))


def test_one_of_several_sources_must_be_chosen(write):
    path = as_tables(write, sources=(1, 2))
    with pytest.raises(InputError, match=r"2 spectra \(OBJ0001, OBJ0002\).*'extension'"):
        read_spectrum(path)
    for extension in ("obj0002", 2):
        np.testing.assert_array_equal(read_spectrum(path, extension=extension).flux, FLUX[:35])
