"""Sky lines, damped lines and outflows."""

import numpy as np
import pytest
from mock_archive import WAVELENGTH, write_desi, write_spec
from scipy.special import voigt_profile

import mfinv
from mfinv.errors import InputError, MfinvWarning


def first_forest(survey, mock, name="values"):
    line = np.abs(survey.frame.ra_dec(survey.xy)[:, 0] - mock.ra[0]).argmin()
    own = survey.sightline == line
    return survey.frame.wavelength(survey.z[own]), getattr(survey, name)[own]


def lost(desi, mock, **masks):
    """The wavelengths that masks take from the first source."""
    before, after = (
        first_forest(mfinv.read(desi[0], quasars=desi[1], **given), mock)[0]
        for given in ({}, masks)
    )
    return np.setdiff1d(before.round(3), after.round(3))


def test_lines_are_masked_in_either_frame(desi, mock, tmp_path):
    (path := tmp_path / "lines.txt").write_text("# veto\nsky 4000 4010 OBS\nFe 1150 1152 RF\n")
    rest = WAVELENGTH / (1 + mock.redshift[0])
    inside = ((WAVELENGTH > 4000) & (WAVELENGTH < 4010)) | ((rest > 1150) & (rest < 1152))
    assert lost(desi, mock, sky_mask=path) == pytest.approx(WAVELENGTH[inside], abs=1e-3)


@pytest.mark.parametrize("row", ["sky 4010 4000 OBS", "sky 4000 OBS", "sky 4000 4010 AIR"])
def test_a_bad_line_of_a_mask_is_named(desi, tmp_path, row):
    (path := tmp_path / "lines.txt").write_text(f"sky 3900 3910 OBS\n{row}\n")
    with pytest.raises(InputError, match=r"lines\.txt: line 2"):
        mfinv.read(desi[0], quasars=desi[1], sky_mask=path)


def test_a_cosmic_ray_spoils_nothing_else(desi, mock, tmp_path):
    clean = mfinv.read(desi[0], quasars=desi[1])
    mock.flux[0, np.searchsorted(WAVELENGTH, 4050)] = 1e5
    hit = mfinv.read(write_desi(tmp_path / "hit.fits", mock, np.arange(4)), quasars=desi[1])
    assert "dropped 1 pixel: a spike, such as a cosmic ray" in hit.notes
    assert hit.sigma.mean() == pytest.approx(clean.sigma.mean(), rel=0.01)


def test_a_low_wide_spike_is_dropped_and_an_emission_line_is_not(desi, mock, tmp_path):
    spike = np.searchsorted(WAVELENGTH, 4050) + np.arange(6)
    mock.flux[0, spike] = 2.6 * mock.continuum[0, spike]
    path = write_desi(tmp_path / "hit.fits", mock, np.arange(4))
    hit = mfinv.read(path, quasars=desi[1], forest=(1040, 1210))
    assert "dropped 6 pixels: a spike, such as a cosmic ray" in hit.notes


def test_a_list_of_single_wavelengths_masks_three_pixels_each(desi, mock, tmp_path):
    pixels = np.searchsorted(WAVELENGTH, [4000, 4100])
    np.savetxt(tmp_path / "lines.txt", WAVELENGTH[pixels], "%.3f")
    expected = WAVELENGTH[np.add.outer(pixels, [-1, 0, 1]).ravel()]
    assert lost(desi, mock, sky_mask=tmp_path / "lines.txt") == pytest.approx(expected, abs=1e-3)


def test_a_mask_that_covers_no_forest_is_a_warning(desi, tmp_path):
    (tmp_path / "nm.txt").write_text("sky 404.3 405.13 OBS\n")
    masks = {
        "sky_mask": tmp_path / "nm.txt",
        "mask": [(404.3, 405.13)],
        "dlas": {"ID": [1], "Z": [1.2], "NHI": [20.0]},
        "bals": {"ID": [1], "VMIN": [-1], "VMAX": [-1]},
    }
    with pytest.warns(MfinvWarning) as caught:
        mfinv.read(desi[0], quasars=desi[1], **masks)
    for name in masks:
        assert any(f"'{name}' masks no pixel" in str(each.message) for each in caught)


@pytest.mark.parametrize("warning", [0, 128])
def test_a_damped_line_of_one_spectrum_is_masked_in_all(mock, tmp_path, warning):
    files = [write_spec(tmp_path, mock, 0, facts={"ZWARNING": warning})]
    files.append(write_spec(tmp_path, mock, 0, mjd=56000))
    line = {"Z_DLA": [2.3], "NHI": [20.8]}
    by_source = mfinv.read(files, dlas={"THING_ID": [1]} | line)
    by_fibre = mfinv.read(files, dlas={"PLATE": [4000], "MJD": [55000], "FIBERID": [1]} | line)
    again = mfinv.read(files, dlas={"THING_ID": [1, 1], "Z_DLA": [2.3, 2.301], "NHI": [20.8, 20.7]})
    assert np.abs(by_source.frame.wavelength(by_source.z) - 3.3 * 1215.67).min() > 20
    assert by_fibre.values == pytest.approx(by_source.values)
    assert again.values == pytest.approx(by_source.values)


def test_a_weak_absorber_masks_its_doppler_core(desi, mock):
    centre = WAVELENGTH[np.searchsorted(WAVELENGTH, 4050)]
    dlas = {"ID": [1], "Z": [centre / 1215.67 - 1], "NHI": [17.5]}
    assert len(lost(desi, mock, dlas=dlas)) == 3  # 99 km/s each way; the wings alone reach 61


def test_an_outflow_is_masked_in_each_of_its_lines(desi, mock):
    bals = {"TARGETID": [1], "VMIN_CIV_450": [[9000.0, -1]], "VMAX_CIV_450": [[10_000.0, -1]]}
    rest = lost(desi, mock, bals=bals) / (1 + mock.redshift[0])
    lines = np.array([1074, 1117, 1128, 1175, 1216.1])
    speeds = 299_792.458 * (1 - rest[:, None] / lines)
    inside = (speeds > 9000) & (speeds < 10_000)
    assert inside.any(axis=1).all()
    assert inside[:, 1:].sum(axis=0) == pytest.approx(15, abs=1)
    bals = {"TARGETID": [1], "VMIN": [[-9000.0, -1, 0]], "VMAX": [[-10_000.0, -1, 0]]}
    assert lost(desi, mock, bals=bals) / (1 + mock.redshift[0]) == pytest.approx(rest)


def test_catalogued_wings_are_corrected(desi, mock, tmp_path):
    survey = mfinv.read(desi[0], quasars=desi[1])
    (at, clean), (_, sigma) = first_forest(survey, mock), first_forest(survey, mock, "sigma")
    speed = 299_792.458 * (WAVELENGTH / (1215.67 * 3.33) - 1)
    passed = np.exp(-1.344e-12 * 10**20.8 * voigt_profile(speed, 20.0, 0.00606))
    mock.flux[0] *= passed
    path = write_desi(tmp_path / "damped.fits", mock, np.arange(4))
    dlas = {"TARGETID": [1], "Z_DLA": [2.33], "NHI": [20.8]}
    survey = mfinv.read(path, quasars=desi[1], dlas=dlas)
    kept, delta = first_forest(survey, mock)
    passed = np.interp(kept, WAVELENGTH, passed)
    assert passed.min() == pytest.approx(0.8, abs=0.015)
    assert abs((delta - np.interp(kept, at, clean))[passed < 0.95].mean()) < 0.03
    noise = first_forest(survey, mock, "sigma")[1] / np.interp(kept, at, sigma)
    assert np.polyfit(np.log(passed), np.log(noise), 1)[0] == pytest.approx(-1, abs=0.2)


@pytest.mark.filterwarnings("ignore:.*elsewhere on the sky")
def test_picca_catalogues_are_read(data, mock, tmp_path):
    mock.redshift[1] = 2.7
    path = write_desi(tmp_path / "coadd.fits", mock, np.arange(4), TARGETID=10_000 + np.arange(4))
    quasars = {"TARGETID": 10_000 + np.arange(4), "THING_ID": 10_000 + np.arange(4)}
    survey = mfinv.read(
        path,
        quasars=quasars | {"Z": mock.redshift},
        sky_mask=data / "masks/dr16-line-sky-mask.txt",
        dlas=data / "masks/dummy_absorbers_cat.fits.gz",
        bals=data / "masks/baltestcat.fits.gz",
    )
    notes = "\n".join(survey.notes)
    assert notes.count("has rows for 2 spectra") == 2
    for reason in ("masked range", "catalogued outflow", "catalogued damped line"):
        assert reason in notes


def test_a_catalogue_that_matches_nothing_is_a_warning(desi, mock, says):
    mock.flux[0] *= mfinv.continuum.damped_transmission(WAVELENGTH, 2.33, 21.0)
    write_desi(desi[0], mock, np.arange(4))
    with pytest.warns(MfinvWarning, match="no row matches a spectrum; tried.*looked for instead"):
        survey = mfinv.read(desi[0], quasars=desi[1], dlas={"ID": [77], "Z": [2.2], "NHI": [21.0]})
    assert says(survey, "black troughs found: 1")
    with pytest.raises(InputError, match="NHI reaches 1e"):
        mfinv.read(desi[0], quasars=desi[1], dlas={"ID": [1], "Z": [2.2], "NHI": [1e21]})
    with pytest.raises(InputError, match="no row has both"):
        mfinv.read(desi[0], quasars=desi[1], dlas={"ID": [1], "Z": [2.2], "NHI": [np.nan]})
