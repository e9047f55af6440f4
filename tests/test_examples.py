"""The findings of docs/explanation/paper.md that small boxes can show, and the scaling study."""

import csv
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs a script's quick mode, checks that it drew something, and returns its findings."""

    def run(script, *options):
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [script.name, "--quick", f"--output={tmp_path}", *options])
        findings = runpy.run_path(script)["main"]()
        assert imread(tmp_path / f"{script.stem}.png").std() > 0.05
        return findings

    return run


@pytest.fixture(scope="module")
def boxes(tmp_path_factory):
    return tmp_path_factory.mktemp("boxes")


@pytest.fixture
def experiment(run, boxes):
    return lambda name: run(EXAMPLES / "paper" / f"{name}.py", f"--boxes={boxes}")


def test_the_experiments_use_only_public_names():
    scripts = list((EXAMPLES / "paper").glob("*.py"))
    private = re.compile(r"mfinv[\w.]*\._|mfinv\.(inference|cli)")
    assert scripts and not [s.name for s in scripts if private.search(s.read_text("utf-8"))]


def test_the_simulations_follow_peacock_and_dodds_once_corrected_for_the_mesh(experiment):
    ratios = experiment("appendix_c")["B"]  # the small box S lacks too many of its long waves
    nonlinear = (ratios.linear < 0.7) & (ratios.k < 0.7 * ratios.k[-1])
    assert nonlinear.sum() >= 4
    np.testing.assert_allclose(ratios.corrected_power[nonlinear], 1, atol=0.25)
    assert ratios.power[-1] < 0.4 < 0.7 < ratios.corrected_power[-1]
    np.testing.assert_allclose(ratios.variance, 1, atol=0.3)


def test_a_constrained_field_loses_small_structure_first_as_sightlines_part(experiment):
    sharp, smoothed, _, misfit = np.transpose(list(experiment("section_5_2_1").values()))
    assert (np.diff(sharp) < -0.05).all() and sharp[0] > 0.85
    assert (smoothed > 0.8).all() and np.ptp(smoothed) < 0.6 * np.ptp(sharp)
    assert misfit.max() < 1e-4


def test_saturated_spectra_give_the_filaments_but_not_the_peaks(experiment):
    found = experiment("section_5_2_2")
    wiener, papers, learned = found["Wiener filter"], found["Paper's prior"], found["Learned prior"]
    assert wiener.correlation + 0.02 < papers.correlation < learned.correlation
    assert learned.rms_error < papers.rms_error < wiener.rms_error
    assert all(
        each.smoothed_correlation > 0.9 and each.bias_in_peaks < -1 for each in found.values()
    )
    assert papers.coverage[0] > learned.coverage[0] > 0.68


def test_a_line_divides_fits_from_failures_and_the_truth_lies_below_it(experiment):
    paper, ours = experiment("section_5_3")
    low, true, high = paper.boundary  # at β = 0, 0.2 and 0.4
    assert low > true > high and true == pytest.approx((low + high) / 2, rel=0.05)
    assert 1.1e4 < true < 1.6e4
    assert (paper.reduced_chi2[paper.temperatures < 1e4] < 1).all()  # no bound from below
    assert ours.best_temperature == 1e4 and ours.best_beta != 0.2


def test_more_sightlines_give_a_better_velocity_and_best_at_their_centre(experiment):
    found = experiment("section_5_4_1")
    assert 1.5 < found.filter_peak < 2.5
    for kind in ("measured", "predicted"):
        assert (np.array(found.quality[5][kind]) > found.quality[3][kind]).all()
        centre, corners = found.centre_and_corners[kind]
        assert 3 > centre > corners > 1


def test_the_strong_prior_needs_only_one_step(experiment):
    found = experiment("section_5_4_2")
    for fits in found.values():
        one, two = fits["one step"], fits["two steps"]
        assert one.converged and one.reduced_chi2 < 1
        assert one.density > max(two.density, fits["no velocities"].density)
    assert found["near a cluster"]["one step"].velocity > found["isolated"]["one step"].velocity


def test_the_floating_prior_converges_and_does_as_well_as_the_strong_one(experiment):
    found = experiment("section_5_4_3")
    for fits in found.values():
        assert fits["floating"].converged and fits["strong"].converged
        assert fits["floating"].density == pytest.approx(fits["strong"].density, abs=0.05)
        assert fits["floating"].density > fits["ignored"].density + 0.02
    assert found["bundle"]["floating"].density > found["single"]["floating"].density


def test_scaling_study(run, tmp_path):
    run(EXAMPLES / "scaling.py")
    with (tmp_path / "scaling.csv").open() as file:
        rows = [(row["n_pixels"], row["converged"]) for row in csv.DictReader(file)]
    assert rows == [(str(9 * 64), "True"), (str(25 * 64), "True")]
