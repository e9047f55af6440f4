"""The map's strength comes from what sightlines share, and a map can be checked."""

import dataclasses
import inspect

import forest_theory as theory
import gaussian_box
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import mfinv
from mfinv.analysis.validation import _cross_validate, _part
from mfinv.cli import main
from mfinv.io import read_map, write_survey
from mfinv.mapping import Plan

PRIOR = mfinv.ForestPrior(theory.REDSHIFT)
KNOWN = {"reference_redshift": 2.4, "fwhm": 200.0, "kaiser": 1.4, "nonlinearity": 1.0}
KNOWN |= {"noise_scale": 1.0, "own_sigma": 0.0, "broad_sigma": 0.0, "voxel": 6.0}


def model(fwhm):
    return mfinv.Linear(mfinv.Instrument(fwhm))


@pytest.fixture(scope="module")
def survey():
    return gaussian_box.forests(60, 0.1, fwhm=200.0)


def test_neither_the_assumed_resolution_nor_resampling_moves_the_bias():
    bright = gaussian_box.forests(60, 0.03, fwhm=170.0)
    resampled = bright.with_values(gaussian_filter1d(bright.values, 0.5))  # and so is its noise
    found = [mfinv.fit_prior(resampled, model(fwhm), PRIOR) for fwhm in (140.0, 280.0)]
    strengths = [fit.prior.bias * (1 + fit.prior.beta / 2) for fit in found]
    assert strengths[0] == pytest.approx(strengths[1], rel=0.08)
    for fit in found:
        assert abs(np.log(fit.prior.bias / theory.BIAS)) < 2 * fit.relative_errors["bias"] < 0.35


def test_bright_real_forests_get_a_bias_near_the_published_one(data):
    survey = mfinv.read(data / "sdss-rm/pixels.fits.gz", redshift=(2.05, 2.6))
    for fwhm in (140.0, 240.0):
        options = mfinv.mapping.MapOptions(fwhm=fwhm)
        learned = Plan.of(survey, options, mfinv.parallel.ALONE).learned().options
        assert learned.bias * (1 + learned.kaiser / 2) == pytest.approx(0.125 * 1.7, rel=0.25)


def test_a_bias_far_from_the_published_one_warns():
    strong = gaussian_box.forests(20, 0.1, fwhm=200.0, strength=3.0)
    with pytest.warns(mfinv.MfinvWarning, match="bias of 0.[34].* far from the published 0.129"):
        mfinv.fit_prior(strong, model(200.0), mfinv.ForestPrior(2.4, 0.35), ["bias"])


def test_a_copy_of_the_default_parameters_is_the_default(survey):
    default = list(inspect.signature(mfinv.fit_prior).parameters["parameters"].default)
    found = mfinv.fit_prior(survey.select([0, 1]), model(200.0), PRIOR, default)
    assert {"bias", "beta", "noise", "own_sigma"} <= set(found.relative_errors)


def test_bins_have_the_noise_of_their_pixels_means(survey):
    few = survey.select([0, 1]).where(np.tile(np.arange(320) < 43, 2))
    noise = mfinv.CorrelatedNoise(0.2, mfinv.Exponential(2.0))
    bins = _part.long_waves(few, model(100.0), noise, 5.0)
    mean = np.kron(np.eye(2), np.pad(np.kron(np.eye(8), np.full(5, 0.2)), [(0, 0), (0, 3)]))
    same = np.equal.outer(few.sightline, few.sightline)
    exact = 0.04 * np.exp(-abs(few.z[:, None] - few.z) / 2) * same + 0.01 * np.eye(86)
    found = mfinv.Problem(bins.survey, bins.model, PRIOR, bins.noise).linearise().noise
    np.testing.assert_allclose(found.todense(), mean @ exact @ mean.T, atol=1e-8)
    np.testing.assert_allclose(bins.survey.values, mean @ few.values)
    np.testing.assert_allclose(bins.survey.z, mean @ few.z)


def test_the_check_finds_the_scale_by_which_a_map_is_wrong(survey, tmp_path, capsys):
    right = mfinv.make_map(survey, **KNOWN, bias=theory.BIAS, check=True)
    assert abs(right.settings["check_scale"] - 1) < 2.5 * right.settings["check_scale_error"] < 0.5
    assert right.settings["check_gain"] > 50 and not right.warnings

    write_survey(tmp_path / "pixels.h5", survey)
    faint = KNOWN | {"bias": 0.04, "own_sigma": 0.2, "own_length": 1.5}
    words = [f"--{name.replace('_', '-')}={value}" for name, value in faint.items()]
    files = str(tmp_path / "pixels.h5"), "-o", str(tmp_path / "map.fits"), "--no-picture"
    assert main(["map", "--check", *files, *words]) == 0
    said = capsys.readouterr()
    assert "best scale for the map is" in said.out and "the map is too faint" in said.err
    written = read_map(tmp_path / "map.fits")
    assert written.settings["check_scale"] > 2 and "too faint" in str(written.warnings)


def test_the_scales_error_is_its_scatter_and_noise_gains_nothing():
    """Pairs of sightlines that each predict the other, as close neighbours do."""
    rng, z, skills = np.random.default_rng(0), np.arange(40.0), {0.0: [], 0.3: []}
    blank = mfinv.Survey.from_arrays(rng.random((60, 2)), z, np.zeros((60, 40)), 0.5, "delta")
    for shared in (0.0, 0.3) * 100:
        values = shared * rng.normal(size=(30, 1, 40)) + rng.normal(0, 0.5, (30, 2, 40))
        prediction = 0.09 / 0.34 * values[:, ::-1].ravel()
        survey = dataclasses.replace(blank, values=values.ravel())
        skills[shared].append(_cross_validate._skill_of(survey, prediction))
    for shared, scale in ((0.0, 0.0), (0.3, 1.0)):
        gains, scales, errors = np.transpose(skills[shared])
        assert np.sqrt(np.mean(((scales - scale) / errors) ** 2)) == pytest.approx(1, abs=0.2)
        assert (np.sign(gains) == (1 if shared else -1)).all()


@pytest.mark.parametrize(
    ("options", "blamed"),
    [({"voxel": 1e-4}, "a grid of .* larger voxel"), ({"samples": 10**9}, "fewer samples")],
)
def test_absurd_sizes_are_refused_before_learning(options, blamed, survey, monkeypatch):
    monkeypatch.setattr(Plan, "learned", lambda plan: pytest.fail("it began to learn"))
    with pytest.raises(mfinv.TooLargeError, match=blamed):
        mfinv.make_map(survey, reference_redshift=2.4, **options)


def test_a_resumed_map_says_so(survey, tmp_path, capsys):
    write_survey(tmp_path / "pixels.h5", survey.select([0, 1]))
    words = ["map", str(tmp_path / "pixels.h5"), "-o", str(tmp_path / "map.h5"), "--no-picture"]
    for is_resumed in (False, True):
        assert main([*words, "--check", str(tmp_path / "progress.h5")]) == 0  # a released spelling
        assert ("resumed from a checkpoint" in capsys.readouterr().out) == is_resumed
