"""Flags, repeats that disagree, and sources that are not what their catalogue says."""

import dataclasses

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from calibrate_continuum import with_interlopers
from mock_archive import WAVELENGTH, observe, write_desi, write_plate, write_spec

import mfinv
from mfinv.errors import InputError, MfinvWarning

ALL = np.arange(4)
INTERLOPER = "does not look like a quasar or a galaxy"


def shining(mock, flux):
    """The mock with this flux, plus new noise, in its first spectrum."""
    other = dataclasses.replace(mock, flux=mock.flux.copy())
    other.flux[0] = flux + np.random.default_rng(1).normal(0, mock.ivar[0] ** -0.5)
    return other


@pytest.mark.parametrize(
    ("facts", "reason"),
    [
        *(({"ZWARNING": 1 << bit}, "flags it as") for bit in (0, 1, 7, 8, 9)),
        ({"PLATEQUALITY": "marginal"}, "does not rate its plate as good"),
        ({"ZWARNING": 4}, None),
        ({"ZWARNING": 16, "PLATEQUALITY": "good"}, None),
    ],
)
def test_a_flag_counts_in_the_spectrum_and_in_its_row(mock, tmp_path, says, facts, reason):
    first, catalogue = write_spec(tmp_path, mock, 0), {"THING_ID": [1], "Z": mock.redshift[:1]}
    alone = mfinv.read(first)
    by_spectrum = mfinv.read(
        [first, write_spec(tmp_path, mock, 0, 56000, facts)], quasars=catalogue
    )
    good = {"ZWARNING": 0, "PLATEQUALITY": "good", "THING_ID": 1, "Z": mock.redshift[0]}
    good |= {"PLATE": 4000, "MJD": 55000, "FIBERID": 1}
    rows = Table([good | facts | {"MJD": 56000}, good])
    by_row = mfinv.read([first, write_spec(tmp_path, mock, 0, 56000)], quasars=rows)
    for survey in (by_spectrum, by_row):
        gain = np.median(alone.sigma / survey.sigma)
        assert gain == pytest.approx(1 if reason else np.sqrt(2), rel=0.02)
        assert says(survey, reason or "1 had spectra in several files")


def test_a_catalogues_doubt_counts_unless_it_checked_the_redshifts(mock, desi, says):
    catalogue = {"TARGETID": ALL + 1, "Z_BEST": mock.redshift, "ZWARN_BEST": [0, 4, 0, 0]}
    catalogue |= {"GOOD_SPEC": [True, True, False, True], "COADD_FIBERSTATUS": [8, 0, 0, 512]}
    survey = mfinv.read(desi[0], quasars=catalogue)
    assert survey.frame.ra_dec(survey.xy)[:, 0] == pytest.approx(mock.ra[:1])
    assert says(survey, "rejected 1 spectrum: the catalogue doubts its redshift")
    assert mfinv.read(desi[0], quasars=catalogue | {"Z_RR": mock.redshift}).n_sightlines == 2


def test_redrock_and_the_fibre_map_count_beside_a_catalogue(mock, desi, tmp_path):
    write_desi(desi[0], mock, ALL, OBJTYPE=np.array(["TGT", "SKY", "TGT", "TGT"]))
    table = Table({"TARGETID": ALL + 1, "Z": mock.redshift, "ZWARN": [4, 0, 256, 0]})
    table.meta["EXTNAME"] = "REDSHIFTS"
    table.write(tmp_path / "redrock-0-1.fits")
    survey = mfinv.read(desi[0], quasars=desi[1])
    assert sorted(survey.frame.ra_dec(survey.xy)[:, 0]) == pytest.approx(sorted(mock.ra[[0, 3]]))


def test_a_lone_featureless_spectrum_warns_or_if_doubted_is_rejected(mock, tmp_path):
    star, catalogue = (
        shining(mock, mock.continuum[0, 500] * (WAVELENGTH / 4000) ** -1),
        {"THING_ID": [1], "Z": mock.redshift[:1]},
    )
    with pytest.warns(MfinvWarning, match="neither a quasar's lines nor a forest"):
        mfinv.read(write_spec(tmp_path, star, 0), quasars=catalogue)
    with pytest.raises(InputError, match=INTERLOPER):
        mfinv.read(write_spec(tmp_path, star, 0, facts={"ZWARNING": 4}), quasars=catalogue)


def test_the_primary_row_gives_the_redshift(mock, tmp_path):
    path, z = write_spec(tmp_path, mock, 0), mock.redshift[0]
    expected = mfinv.read(path)
    for flags in ({"ZWARNING": [4, 0]}, {"SPECPRIMARY": [0, 1]}, {"ZCAT_PRIMARY": ["F", "T"]}):
        with pytest.warns(MfinvWarning, match="the rows of 1 source disagree"):
            survey = mfinv.read(path, quasars={"THING_ID": [1, 1], "Z": [2.1, z]} | flags)
        assert survey.values == pytest.approx(expected.values)


def test_the_redshifts_of_a_plate_may_lie_one_folder_down(mock, tmp_path):
    plate = write_plate(tmp_path, mock, slice(4))
    (tmp_path / "v5_13_0").mkdir()
    (tmp_path / "spZbest-4000-55000.fits").rename(tmp_path / "v5_13_0/spZbest-4000-55000.fits")
    assert mfinv.read(plate).n_sightlines == 4


@pytest.mark.parametrize("key", ["CATALOGID", "SPEC_FILE", "RACAT"])
def test_sdss_v_matches_in_each_of_its_ways(mock, tmp_path, key):
    ids = 27021597800000000 + ALL
    names = [f"spec-112359-60100-{number}.fits" for number in ids]
    for row, name in enumerate(names):
        with fits.open(write_spec(tmp_path, mock, row)) as hdus:
            for card in ("PLATEID", "FIBERID", "THING_ID"):
                del hdus[0].header[card]
            hdus.writeto(tmp_path / name)
    keys = {"CATALOGID": {key: ids}, "SPEC_FILE": {key: names}}
    table = Table(keys.get(key, {"RACAT": mock.ra, "DECCAT": mock.dec}) | {"Z": mock.redshift})
    table[1:3].write(tmp_path / "spAll.csv")
    survey = mfinv.read(tmp_path / "spec-112359-*", quasars=tmp_path / "spAll.csv")
    assert sorted(survey.frame.ra_dec(survey.xy)[:, 0]) == pytest.approx(sorted(mock.ra[1:3]))


def test_sdss_v_coadds_that_share_an_exposure_count_once(mock, tmp_path, says):
    with fits.open(write_spec(tmp_path, mock, 0)) as hdus:
        hdus[0].header["EXPID01"] = "b1-00353048-00353049-00353050"
        for field in ("112359", "allepoch"):
            hdus.writeto(tmp_path / f"spec-{field}-60100-27021597800000000.fits")
    assert says(mfinv.read(tmp_path / "*.fits"), "another file holds the same exposures")


@pytest.mark.parametrize("light", ["none", "a bright star", "another quasar"])
def test_a_repeat_that_shows_something_else_is_left_out(mock, tmp_path, says, light):
    z = mock.redshift[0]
    stranger = observe(1, 1e3, seed=5, redshifts=(z, z))
    level = mock.continuum[0, 500]
    flux = {"none": 0, "a bright star": 3 * level}.get(light)
    if flux is None:
        flux = stranger.flux[0] * level / stranger.continuum[0, 500]
    first, wrong = write_spec(tmp_path, mock, 0), shining(mock, flux)
    wrong.ivar = 1.1 * wrong.ivar  # so that it is not the lesser by its weight
    survey = mfinv.read([first, write_spec(tmp_path, wrong, 0, 56000)])
    assert says(survey, "rejected 1 spectrum: it differs from a better spectrum")
    if light != "another quasar":  # nothing tells which of two quasars was meant
        assert survey.values == pytest.approx(mfinv.read(first).values)


def test_repeats_may_differ_in_brightness_and_slope(mock, tmp_path, says):
    changed = shining(mock, 0.5 * mock.flux[0] * (WAVELENGTH / 4000) ** 0.7)
    survey = mfinv.read([write_spec(tmp_path, mock, 0), write_spec(tmp_path, changed, 0, 56000)])
    assert says(survey, "1 had spectra in several files")


@pytest.mark.parametrize("kind", ["quasar", "galaxy"])
def test_interlopers_are_rejected_and_teach_nothing(kind):
    caught, lost, moved = with_interlopers(90, kind)
    assert caught >= 0.8
    assert lost <= 0.03
    assert moved < 0.015


def test_galaxies_whose_forests_are_all_smooth_are_kept(tmp_path):
    mock = observe(30, np.geomspace(1, 10, 30), "galaxy", delta=lambda n, _: np.zeros((n, 1)))
    with pytest.warns(MfinvWarning, match="nor a forest of the usual strength"):
        assert mfinv.read(write_plate(tmp_path, mock, slice(None))).n_sightlines == 30


def test_real_quasars_and_their_repeats_pass(data, says):
    survey = mfinv.read(data / "boss", quasars=data / "boss/quasars.fits.gz")
    assert not says(survey, INTERLOPER)
    assert not says(survey, "differs from a better spectrum")
    catalogue = Table.read(data / "boss/quasars.fits.gz")
    catalogue["Z"][::3] += 0.35
    assert says(mfinv.read(data / "boss", quasars=catalogue), INTERLOPER)
    assert not says(mfinv.read(data / "boss", quasars=catalogue, keep_interlopers=True), INTERLOPER)
