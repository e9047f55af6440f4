"""Seeds, files, checkpoints, memory and bad input."""

import numpy as np
import pytest

import mfinv
from mfinv import plot
from mfinv.inference.sampling import _chains, _lattice, _sample
from mfinv.models import Response

pytestmark = pytest.mark.filterwarnings("ignore::mfinv.ConvergenceWarning")

PRIOR = mfinv.SeparablePrior(0.8, mfinv.Exponential(1.5), mfinv.Gaussian(2.0))
MODEL = mfinv.LowResolution(0.4)
FLUX = np.random.default_rng(0).random((2, 6))
SURVEY = mfinv.Survey.from_arrays([[0, 0], [1, 1]], np.arange(6.0), FLUX, 0.2)
GRID = mfinv.Grid([0.5], [0.0, 2.0], [1.0, 2.5])


def run(survey=SURVEY, model=MODEL, **options):
    usual = {"max_steps": 170, "n_chains": 2}
    return mfinv.sample_posterior(survey, model, PRIOR, **usual | options)


@pytest.fixture(scope="module")
def ensemble():
    return run()


def test_the_seed_decides_the_draws(ensemble):
    np.testing.assert_array_equal(run().on_pixels(), ensemble.on_pixels())
    assert (run(rng=1).on_pixels() != ensemble.on_pixels()).all()


@pytest.mark.parametrize("model", [MODEL, mfinv.Linear()])
def test_a_saved_ensemble_is_the_same(model, tmp_path):
    ensemble = run(model=model)
    ensemble.save(tmp_path / "a.h5")
    again = mfinv.load(tmp_path / "a.h5")
    assert isinstance(again, mfinv.Ensemble)
    assert (again.message, again.diagnostics) == (ensemble.message, ensemble.diagnostics)
    np.testing.assert_array_equal(again.sample(GRID, 3, 0), ensemble.sample(GRID, 3, 0))


def test_a_model_of_ones_own_is_asked_for_and_checked(tmp_path):
    class Scaled:
        def __init__(self, factor):
            self.factor = factor

        def respond(self, field, survey):
            return Response(self.factor * field, np.full_like(field, self.factor))

    ensemble = run(model=Scaled(1.0))
    with pytest.warns(mfinv.MfinvWarning, match="cannot hold the code"):
        ensemble.save(tmp_path / "a.h5")
    assert mfinv.load(tmp_path / "a.h5", model=Scaled(1.0)).n_draws == ensemble.n_draws
    with pytest.raises(mfinv.InputError, match="not the one"):
        mfinv.load(tmp_path / "a.h5", model=Scaled(1.1))


@pytest.mark.parametrize("n_steps", [20, 150])
def test_an_interrupted_run_carries_on_to_the_same_draws(ensemble, n_steps, tmp_path, monkeypatch):
    path, real, seen = tmp_path / "chains.h5", _sample._Sampler._round, []

    def interrupting(self, state):
        seen.append(state.n_steps)
        if sum(n >= n_steps for n in seen) == 1:
            raise KeyboardInterrupt
        return real(self, state)

    monkeypatch.setattr(_sample._Sampler, "_round", interrupting)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    resumed = run(checkpoint=path, n_chains=None)
    np.testing.assert_array_equal(resumed.on_pixels(), ensemble.on_pixels())
    assert (resumed.resumed, ensemble.resumed) == (True, False)
    assert resumed.message == ensemble.message + "; it resumed from a checkpoint"
    assert seen.count(0) == 1
    assert run(checkpoint=path, max_steps=250).n_draws > ensemble.n_draws
    with pytest.raises(mfinv.InputError, match="other data or settings"):
        run(SURVEY.with_values(sigma=0.3), checkpoint=path)


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (path := tmp_path / "notes.txt").write_text("keep me")
    with pytest.raises(mfinv.InputError, match="not a checkpoint"):
        run(checkpoint=path)
    assert path.read_text() == "keep me"


def test_the_draws_that_are_kept_are_bounded(monkeypatch):
    monkeypatch.setattr(_chains, "MOST_KEPT", 10)
    ensemble = run(n_chains=2, n_effective=10, max_steps=200)
    assert 10 <= ensemble.n_draws <= 20
    with pytest.warns(mfinv.MfinvWarning, match="repeat"):
        assert ensemble.sample(SURVEY.points, 30).shape == (30, 12)


def test_a_failed_solve_away_from_the_sightlines_is_reported(ensemble, monkeypatch):
    monkeypatch.setattr(_lattice, "_MOST_ITERATIONS", 1)
    with pytest.warns(mfinv.ConvergenceWarning, match="off the sightlines"):
        ensemble.sample(GRID)


def test_the_traces_are_the_draws_of_each_chain_and_can_be_drawn(ensemble):
    trace = ensemble.traces["log_density"]
    draws = ensemble.sample(SURVEY.points[6:7], ensemble.n_draws)
    assert len(trace) == 2
    np.testing.assert_allclose(np.sort(trace, None), np.sort(draws, None), atol=1e-5)
    lines = plot.chains(ensemble).axes[0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], trace)


@pytest.mark.parametrize("model", [MODEL, mfinv.Linear()])
def test_a_sightline_is_drawn_with_its_mean_and_errors(model):
    ensemble = run(model=model, max_steps=60)
    axes, points = plot.sampled_sightline(ensemble, 1, (1, 4)).axes[1], SURVEY.points[7:11]
    mean, std = ensemble.mean(points), ensemble.std(points)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), mean)
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(max(mean + std))


def test_shapes_follow_the_request(ensemble):
    assert ensemble.sample(GRID).shape == ensemble.mean(GRID).shape == (1, 2, 2)
    assert ensemble.std(np.empty((0, 3))).shape == (0,)
    with pytest.raises(mfinv.InputError, match="velocity"):
        ensemble.mean(GRID, "velocity")


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"n_chains": 1}, "n_chains"),
        ({"n_chains": 10**7}, "fewer chains"),
        ({"max_steps": 0}, "max_steps"),
        ({"n_effective": 10**6}, "raise n_chains"),
        ({"rng": "a"}, "rng"),
        ({"survey": SURVEY.with_values(sigma=0.0)}, "exact"),
    ],
)
def test_bad_options_are_named(options, complaint):
    with pytest.raises(mfinv.InputError, match=complaint):
        run(**options)
