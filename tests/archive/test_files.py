"""Raw spectra in each format, and their catalogues."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from compare_with_picca import correlations
from mock_archive import WAVELENGTH, write_catalogue, write_desi, write_plate, write_spec

import mfinv
from mfinv.errors import InputError, MfinvWarning

ALL = np.arange(4)


def says(survey, text):
    return any(text in note for note in survey.notes)


def assert_same(survey, other):
    assert survey.frame.ra_dec(survey.xy) == pytest.approx(other.frame.ra_dec(other.xy))
    np.testing.assert_allclose(survey.values, other.values, 0, 0.01)  # a spec rounds wavelengths
    np.testing.assert_allclose(survey.sigma, other.sigma, 0.01)


@pytest.mark.parametrize(("raw", "deltas"), [("boss", "eboss_ivar"), ("desi", "desi_linear")])
def test_real_deltas_follow_those_of_picca(data, raw, deltas):
    ours = mfinv.read(data / raw, quasars=data / raw / "quasars.fits.gz")
    found = correlations(ours, mfinv.read(data / "picca" / deltas, frame=ours.frame))
    assert len(found) >= {"boss": 40, "desi": 5}[raw]
    assert np.median(found) > 0.85
    assert ((ours.fwhm > 100) & (ours.fwhm < 260)).all()


def test_every_format_gives_the_same_survey(mock, desi, tmp_path):
    coadd, by_target = desi
    specs = [write_spec(tmp_path, mock, row) for row in ALL]
    plate = write_plate(tmp_path, mock, slice(4))
    survey = mfinv.read(specs, quasars=write_catalogue(tmp_path / "sdss.fits", mock))
    assert survey.quantity == "delta"
    assert says(survey, "4 by THING_ID")
    assert survey.fwhm == pytest.approx(2.3548 * 69.03, rel=1e-3)
    assert_same(survey, mfinv.read(specs))  # with their own redshifts
    assert_same(survey, mfinv.read(plate))
    assert_same(survey, mfinv.read(plate, quasars=by_target))
    assert_same(survey, both := mfinv.read([plate, *specs]))
    assert says(both, "rejected 4 spectra: another file holds the same")
    assert mfinv.read(coadd, quasars=by_target).fwhm == pytest.approx(0.8 * survey.fwhm, rel=0.01)


def test_exposures_and_arms_add_their_weights(mock, desi, tmp_path):
    coadd, catalogue = desi
    once = mfinv.read(coadd, quasars=catalogue)
    rows, status = np.repeat(ALL, 3), np.tile([0, 1 << 10, 1 << 16], 4)  # fair, poor and bad
    path = write_desi(tmp_path / "spectra-0-1.fits", mock, rows, FIBERSTATUS=status)
    twice = mfinv.read(path, quasars=catalogue)
    assert np.median(once.sigma / twice.sigma) == pytest.approx(np.sqrt(2), rel=0.01)
    assert_same(mfinv.read([coadd, path], quasars=catalogue), twice)
    at, sigma = once.frame.wavelength(once.z), once.sigma
    both_arms, blue = ((at > low) & (at < low + 50) for low in (4210, 4130))
    assert np.median(sigma[blue]) / np.median(sigma[both_arms]) == pytest.approx(1.41, rel=0.15)


def test_a_bad_amplifier_spoils_only_its_arm(mock, desi, tmp_path):
    path = write_desi(tmp_path / "a.fits", mock, ALL, COADD_FIBERSTATUS=np.full(4, 1 << 23))
    survey = mfinv.read(path, quasars=desi[1])
    assert survey.frame.wavelength(survey.z).max() == pytest.approx(WAVELENGTH[799])


def test_repeats_in_other_files_are_combined(mock, tmp_path):
    first = write_spec(tmp_path, mock, 0)
    mock.dec += 0.3 / 3600
    survey = mfinv.read([first, write_spec(tmp_path, mock, 0, mjd=56000)])
    assert survey.n_sightlines == 1
    assert np.median(mfinv.read(first).sigma / survey.sigma) == pytest.approx(np.sqrt(2), rel=0.02)


def test_redshifts_come_from_redrock(mock, desi, tmp_path):
    with pytest.raises(InputError, match="no redshifts; give a catalogue"):
        mfinv.read(desi[0])
    desi[1].unlink()
    table = Table({"TARGETID": ALL + 1, "Z": mock.redshift, "ZWARN": [0, 0, 4, 0]})
    table.meta["EXTNAME"] = "REDSHIFTS"
    table.write(tmp_path / "redrock-0-1.fits")
    survey = mfinv.read(tmp_path)
    assert survey.n_sightlines == 3
    assert says(survey, "rejected 1 spectrum: the pipeline doubts its redshift")


def test_rejections_are_counted(mock, tmp_path):
    for row in (0, 1, 2):
        write_spec(tmp_path, mock, row)
    write_spec(tmp_path, mock, 3, and_mask=np.full(len(WAVELENGTH), 4))
    catalogue = {"THING_ID": [1, 2, 4, 99], "Z": [mock.redshift[0], 1.2, mock.redshift[3], 2.5]}
    survey = mfinv.read(tmp_path, quasars=catalogue)
    assert survey.n_sightlines == 1
    for text in (
        "rejected 1 spectrum: not in the catalogue",
        "rejected 1 source: its redshift leaves no forest",
        "rejected 1 source: its forest is wholly masked",
        "1 row of the catalogue matched no spectrum",
    ):
        assert says(survey, text)
    with pytest.raises(InputError, match=r"no usable forest in 4 spectra.*leaves no forest"):
        mfinv.read(tmp_path, quasars={"THING_ID": ALL + 1, "Z": np.ones(4)})


def test_a_wrong_redshift_is_rejected(mock, desi):
    redshifts = mock.redshift + 0.33 * (ALL == 0)  # which puts Lyman-α emission in its forest
    mock.flux[0] *= 1 + 3 * np.exp(-(((WAVELENGTH / (1 + mock.redshift[0]) - 1216) / 15) ** 2))
    survey = mfinv.read(write_desi(desi[0], mock, ALL), quasars={"ID": ALL + 1, "Z": redshifts})
    assert survey.n_sightlines == 3
    assert says(survey, "rejected 1 source: its continuum is far from the mean shape")


def test_no_match_names_the_columns_tried(desi):
    with pytest.raises(InputError, match=r"no row matches.*TARGETID.*THING_ID.*RA and DEC.*NAME"):
        mfinv.read(desi[0], quasars={"NAME": ["a"], "RA": [1.0], "DEC": [2.0], "Z": [2.5]})
    with pytest.raises(InputError, match=r"no column Z_QSO or .* among TARGETID, MAG"):
        mfinv.read(desi[0], quasars={"TARGETID": [1], "MAG": [20.0]})


@pytest.mark.parametrize("separator", ["", ",", ".", "\u00a0"])
def test_text_keeps_every_digit_of_an_identifier(mock, tmp_path, separator):
    ids = 39633559463397281 + ALL
    coadd = write_desi(tmp_path / "coadd.fits", mock, ALL, TARGETID=ids)
    typed = f"{ids[2]:,}".replace(",", separator)
    (tmp_path / "some.csv").write_text(f"targetid;z\n{typed};{mock.redshift[2]}\n", "utf-8")
    survey = mfinv.read(coadd, quasars=tmp_path / "some.csv")
    assert survey.frame.ra_dec(survey.xy)[0] == pytest.approx([mock.ra[2], mock.dec[2]])


def test_a_position_outweighs_an_identifier_of_another_release(mock, desi):
    table = Table({"ID": ALL[::-1] + 1, "RA": mock.ra, "DEC": mock.dec, "REDSHIFT": mock.redshift})
    survey = mfinv.read(desi[0], quasars=table)
    assert says(survey, "4 by position")
    assert_same(survey, mfinv.read(desi[0], quasars=desi[1]))
    table["DEC"] += 5
    with pytest.warns(MfinvWarning, match="elsewhere on the sky"):
        mfinv.read(desi[0], quasars=table)


def test_plates_match_by_fibre_at_any_depth_of_folders(mock, tmp_path):
    (tmp_path / "v5" / "4000").mkdir(parents=True)
    write_plate(tmp_path / "v5" / "4000", mock, slice(4))
    (tmp_path / "v5" / "notes.txt").write_text("nothing")
    table = {"PLATE": [4000], "MJD": [55000], "FIBERID": [3], "Z_VI": mock.redshift[[2]]}
    survey = mfinv.read(tmp_path, quasars=table)
    assert survey.frame.ra_dec(survey.xy)[0] == pytest.approx([mock.ra[2], mock.dec[2]])
    assert says(survey, "no spectrum in 1 file")


def test_spectra_of_any_format_match_by_file_or_header(mock, tmp_path):
    expected = mfinv.read([write_spec(tmp_path, mock, row) for row in ALL])
    (folder := tmp_path / "galaxies").mkdir()
    for row in ALL:
        table = Table({"wavelength": WAVELENGTH, "flux": mock.flux[row], "ivar": mock.ivar[row]})
        table.meta.update(RA=mock.ra[row], DEC=mock.dec[row]) if row % 2 else None
        table.write(folder / f"{row}.fits")
    names = ["0.fits", "", "2.fits", ""]
    catalogue = {"file": names, "ra": mock.ra, "dec": mock.dec, "z": mock.redshift}
    assert_same(mfinv.read(folder, quasars=catalogue), expected)


def test_cuts_on_the_sky_and_in_depth(mock, desi):
    whole = mfinv.read(desi[0], quasars=desi[1])
    part = mfinv.read(desi[0], quasars=desi[1], redshift=(2.3, 2.32), frame=whole.frame)
    assert part.values == pytest.approx(whole.values[np.isin(whole.z, part.z)])
    # The pixels that were cut away still measure the continuum of those that are left.
    assert np.isinf(whole.continuum_sigma[:, 0]).all()
    assert ((part.continuum_sigma[:, 0] > 0.02) & (part.continuum_sigma[:, 0] < 0.15)).all()
    north = mfinv.read(desi[0], quasars=desi[1], dec=(np.median(mock.dec), 90))
    assert north.n_sightlines == 2


def test_a_damaged_file_is_named(desi, tmp_path):
    with fits.open(desi[0]) as hdus:
        del hdus["B_IVAR"]
        hdus.writeto(tmp_path / "cut.fits")
    with pytest.raises(InputError, match=r"cut\.fits: truncated or incomplete: no B_IVAR"):
        mfinv.read(tmp_path / "cut.fits", quasars=desi[1])


def test_options_of_raw_spectra_are_refused_for_others(tmp_path):
    (tmp_path / "pixels.csv").write_text("x,y,z,delta,sigma\n0,0,1,0.1,1\n")
    shutil.copy(tmp_path / "pixels.csv", tmp_path / "more.csv")
    with pytest.raises(InputError, match="'quasars' is for raw spectra"):
        mfinv.read(tmp_path, quasars={"ID": [1], "Z": [2.5]})
    with pytest.raises(InputError, match="'dlas' is for files of raw spectra"):
        mfinv.read(tmp_path / "pixels.csv", dlas={"ID": [1], "Z": [2.5], "NHI": [21]})


def test_a_resolved_spectrum_gets_a_continuum(data):
    spectrum = mfinv.io.read_spectrum(data / "spectra/q0002m422.txt.gz")
    part = (spectrum.wavelength > 3950) & (spectrum.wavelength < 4250)
    bare = [array[part] for array in (spectrum.wavelength, spectrum.flux, spectrum.sigma)]
    cuts = {"quasar_redshift": 2.767, "wavelength": (4000, 4200)}
    with pytest.warns(MfinvWarning, match="a continuum was fitted"):
        fitted = mfinv.read(mfinv.io.Spectrum(bare[0], 50 * bare[1], 50 * bare[2]), **cuts)
    assert np.std(fitted.values - mfinv.read(spectrum, **cuts).values) < 0.03
