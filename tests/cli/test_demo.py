import re

import numpy as np
import pytest
from matplotlib import pyplot

from mfinv.cli import main
from mfinv.cli._demo import _show
from mfinv.cli._demo._show import Truth
from mfinv.simulate import Box


def test_a_small_demo_finds_the_truth_and_admits_to_a_short_chain(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_show, "_SIZE", (10, 12, 20))
    assert main(["demo", "--sightlines", "40", "--snr", "4", "--chain-steps", "150"]) == 0
    printed = capsys.readouterr().out
    for name in ("Wiener filter", "with gravity"):
        flux, matter = map(float, re.search(rf"{name} +(\S+) +(\S+)", printed).groups())
        assert flux > 0.7
        assert matter > 0.5
    assert "has not converged" in printed
    assert str(tmp_path / "mfinv-demo.png") in printed
    assert pyplot.imread("mfinv-demo.png")[..., :3].std() > 0.1


def test_one_sightline_still_maps_the_whole_box(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_show, "_SIZE", (4, 30, 8))
    assert main(["demo", "--n-sightlines", "1", "--chain-steps", "30"]) == 0


def test_the_mock_has_the_noise_that_it_states():
    box = Box(np.ones((4, 4, 200)), None, (2, 2, 100))
    survey = Truth(box, np.full(box.shape, 0.8)).observed(2000, 3.0, np.random.default_rng(0))
    delta, sigma = survey.values.reshape(2000, -1), survey.sigma.reshape(2000, -1)[:, 0]
    assert np.median(1 / (0.8 * sigma)) == pytest.approx(3, rel=0.05)
    assert np.mean(delta.std(axis=1, ddof=1) / sigma) == pytest.approx(1, abs=0.01)
    offset_sigma = np.hypot(survey.continuum_sigma[:, 0], sigma / 10)
    assert np.std(delta.mean(axis=1) / offset_sigma) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [
        ["-o", "absent/a.png"],
        ["--snr", "0"],
        ["--sightlines", "0"],
        ["--chain-steps", "0"],
        ["--n-sightlines", "100000000"],
        ["--snr", "1e-300"],
        ["--snr", "1e300"],
    ],
)
def test_bad_options_are_refused_before_any_work(options, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", *options]) == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
