import numpy as np
import pytest

import mfinv
from mfinv.cli import main
from mfinv.io import read_map

KNOWN = {"reference_redshift": 2.4, "bias": 0.13, "kaiser": 1.4, "nonlinearity": 1.0}
KNOWN |= {"noise_scale": 1.0, "own_sigma": 0.0, "broad_sigma": 0.0}


def words_of(options):
    return [word for name, v in options.items() for word in (f"--{name.replace('_', '-')}", str(v))]


def run(*words, output="map.h5"):
    assert main(["map", "pixels.txt", *words, "--no-picture", "-o", output]) == 0
    return read_map(output)


@pytest.fixture(autouse=True)
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    lines = mfinv.Lines(rng.uniform(0, 10, (16, 2)), np.arange(40.0))
    delta = mfinv.ForestPrior(2.4, smoothing=0.7).draw(lines, rng=rng)
    delta += rng.normal(0, 0.1, delta.shape)
    survey = mfinv.Survey.from_arrays(lines.xy, lines.z, delta, 0.1, "delta")
    rows = np.column_stack([survey.points, survey.values, survey.sigma])
    np.savetxt("pixels.txt", rows, header="x y z delta sigma")
    return mfinv.read("pixels.txt")


def test_one_call_and_the_printed_options_make_the_commands_map(survey, capsys):
    map = run("--reference-redshift", "2.4")
    assert map.settings["prior"] == "forest" and map.settings["bias"] != 0.129
    (line,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("options"))
    np.testing.assert_allclose(run(*line.split()[1:])["mean"], map["mean"], atol=1e-12)
    assert "learned" not in capsys.readouterr().out
    called = mfinv.make_map(survey, reference_redshift=2.4)
    np.testing.assert_allclose(called["mean"], map["mean"], atol=1e-12)
    assert called.settings.items() <= map.settings.items()


def test_the_separable_prior_is_one_option_away_on_the_same_grid(survey):
    forest = mfinv.make_map(survey, **KNOWN)
    without_redshift = mfinv.make_map(survey)
    assert "the redshift is not known" in str(without_redshift.notes)
    asked = mfinv.make_map(survey, reference_redshift=2.4, prior="separable")
    np.testing.assert_array_equal(asked["mean"], without_redshift["mean"])
    assert repr(asked.grid) == repr(forest.grid) and list(asked.layers) == list(forest.layers)
    assert mfinv.make_map(survey, reference_redshift=2.4, length=3).settings["prior"] == "separable"
    assert mfinv.make_map(survey, reference_redshift=6.0).settings["prior"] == "separable"


def test_every_layer_is_that_of_the_smoothed_fit():
    more = "--smooth-map 2 --errors --matter --fit-velocity strong --samples 20 --save fit.h5"
    map = run(*words_of(KNOWN), *more.split(), output="map.fits")
    fit = mfinv.load("fit.h5").smoothed(2)
    for mean, field in {"mean": "delta", "matter": "matter", "velocity": "velocity"}.items():
        std = f"{mean}_std".removeprefix("mean_")
        np.testing.assert_allclose(map[mean], fit.mean(map.grid, field), atol=1e-9)
        np.testing.assert_allclose(map[std], fit.std(map.grid, field), rtol=1e-9)
    assert np.std((map["samples"] - map["mean"]) / map["std"]) == pytest.approx(1, abs=0.1)
    explained = 1 - np.square(map["std"] / fit.prior.sigma_on(fit.lattice).mean()).mean()
    assert map.settings["determined"] == pytest.approx(explained, rel=0.6)
    assert map.settings["smoothing"] == 2


@pytest.mark.parametrize("prior", [words_of(KNOWN), ["--length", "3"]], ids=["forest", "separable"])
def test_the_continuums_error_is_an_option(prior, survey):
    def response_to_offsets(sigma):
        maps = []
        for offset in (0, 0.3):
            values = survey.values + offset * (survey.sightline % 2)
            rows = np.column_stack([survey.points, values, survey.sigma])
            np.savetxt("pixels.txt", rows, header="x y z delta sigma")
            fixed = [] if len(prior) > 2 else ["--prior-sigma", "0.2", "--sigma-floor", "0"]
            maps.append(run(*prior, *fixed, "--continuum-sigma", sigma, output="map.fits")["mean"])
        return abs(maps[1] - maps[0]).mean()

    exact, uncertain, free = map(response_to_offsets, ["0", "0.1", "inf"])
    assert exact > 1.3 * uncertain > 100 * free


def test_a_robust_map_sets_outliers_aside(survey):
    spiked = survey.with_values(np.where(np.arange(640) % 97 == 5, -1.4, survey.values))
    options = KNOWN | {"own_sigma": 0.03, "own_length": 2.0}
    clean, plain, robust = (
        mfinv.make_map(data, **options, robust=robust)["mean"]
        for data, robust in [(survey, False), (spiked, False), (spiked, True)]
    )
    assert np.std(robust - clean) < 0.6 * np.std(plain - clean)


def test_by_default_the_continuum_is_as_the_survey_says(survey):
    free = survey.with_continuum_sigma(np.inf, order=1)
    maps = [
        mfinv.make_map(data, **KNOWN, continuum_sigma=sigma)["mean"]
        for data, sigma in [(free, None), (free, "free"), (free, 0), (survey, None)]
    ]
    np.testing.assert_array_equal(maps[0], maps[1])
    np.testing.assert_array_equal(maps[2], maps[3])
    assert abs(maps[0] - maps[2]).max() > 0.01


@pytest.mark.parametrize("options", [KNOWN, {}], ids=["forest", "separable"])
def test_a_map_of_noise_or_of_nothing_is_warned_of(options, survey, recwarn):
    assert mfinv.make_map(survey, **options).settings["determined"] > 0.1 and not recwarn
    noise = survey.with_values(np.random.default_rng(0).normal(0, 0.1, survey.n_pixels))
    with pytest.warns(mfinv.MfinvWarning, match="show no signal"):
        mfinv.make_map(noise, **options)
    x, y, z = (survey.points * [100, 100, 1]).T
    apart = mfinv.Survey.from_pixels(x, y, z, survey.values, 0.1, "delta")
    with pytest.warns(mfinv.MfinvWarning, match="determine almost nothing"):
        mfinv.make_map(apart, **options or {"length": 10.0})


def test_piccas_test_deltas_hold_only_noise(data, capsys):
    words = ["map", str(data / "picca/eboss_log"), "--redshift", "2.1", "2.6", "--no-picture"]
    assert main([*words, "--prior-kind", "separable"]) == 0
    assert "show no signal" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "forest"}, "the redshift is not known"),
        ({"matter": True, "reference_redshift": 1.0}, "not at 1"),
        ({"bias": 0.1, "length": 3.0}, "does not go with length"),
        ({"prior": "forest", "model": "thermal"}, 'does not go with model="thermal"'),
        ({"continuum_sigma": -1}, "^continuum_sigma"),
        ({"voxel": -1}, "^voxel must"),
        ({"own_sigma": 0.1}, "needs own_length"),
        ({"lenght": 3}, "no option 'lenght'"),
    ],
)
def test_bad_options_are_refused(options, message, survey):
    with pytest.raises(mfinv.InputError, match=message):
        mfinv.make_map(survey, **options)


def test_a_map_of_matter_has_samples_of_it_so_that_masses_have_errors(survey):
    map = mfinv.make_map(survey, **KNOWN, matter=True, samples=3, smoothing=2.0)
    assert np.corrcoef(map["matter_samples"].mean(0).ravel(), map["matter"].ravel())[0, 1] > 0.5
    assert "mass_error" in mfinv.find_structures(map).colnames


def test_the_determined_share_of_a_small_map_does_not_follow_its_data(survey):
    options = {"length": 3.0, "prior_sigma": 0.1, "sigma_floor": 0.0, "errors": True}
    for offset in (0.0, -0.4):  # the second is a protocluster
        map = mfinv.make_map(survey.with_values(survey.values + offset), **options)
        explained = 1 - np.mean(np.square(map["std"] / 0.1))
        assert map.settings["determined"] == pytest.approx(explained, rel=0.2)
