import multiprocessing
import os
import signal

import dense
import numpy as np
import pytest
import surveys
from surveys import GRID

import mfinv
from mfinv.inference._checkpoint import Checkpoint

CASES = {
    "linear": (mfinv.Linear(), {"preconditioner": "jacobi"}, 40),
    "non-linear": (mfinv.LowResolution(0.4), {}, 4),
    "annealed": (mfinv.LowResolution(0.4), {"annealing": (30, 10, 3)}, 5),
}
PRIOR, COVARIANCE = surveys.priors()
SURVEY = surveys.flux("ragged", COVARIANCE, np.random.default_rng(0))


def fit(case, **more):
    model, options, _ = CASES[case]
    return mfinv.invert(SURVEY, model, PRIOR, tol=1e-9, **options, **more)


def fit_until_killed(case, path):
    offer, saves = Checkpoint.offer, iter(range(CASES[case][2], -1, -1))

    def offer_then_die(*arguments):
        offer(*arguments)
        if not next(saves):
            os.kill(os.getpid(), signal.SIGKILL)

    Checkpoint.offer = offer_then_die
    fit(case, checkpoint=path, checkpoint_interval=0)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_killed_fit_resumes_and_reaches_the_same_answer(case, tmp_path, caplog):
    whole, path = fit(case), tmp_path / "progress.h5"
    process = multiprocessing.get_context("fork").Process(
        target=fit_until_killed, args=(case, path)
    )
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    with caplog.at_level("INFO", "mfinv"):
        resumed = fit(case, checkpoint=path)
    assert f"resuming from the checkpoint {path}" in caplog.messages
    assert resumed.resumed and "resumed from a checkpoint" in resumed.message
    assert not whole.resumed and "resumed" not in whole.message
    assert sum(resumed.cg_iterations) < sum(whole.cg_iterations)
    assert dense.relative_error(resumed.mean(GRID), whole.mean(GRID)) < 1e-5
    assert len(fit(case, checkpoint=path).history) == 1


def test_another_fits_checkpoint_is_neither_used_nor_overwritten(tmp_path):
    path = tmp_path / "progress.h5"
    fit("linear", checkpoint=path)
    for content, cause in (
        (path.read_bytes(), "other data or settings"),
        (b"x", "not a checkpoint"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            fit("non-linear", checkpoint=path)
        assert path.read_bytes() == content
