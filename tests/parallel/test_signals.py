"""Ctrl-C, and the SIGTERM that schedulers send."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import dense
import h5py
import numpy as np
import pytest
import surveys
from children import command, in_child

import mfinv
from mfinv.inference._checkpoint import Checkpoint

PRIOR, COVARIANCE = surveys.priors()
SURVEY = surveys.flux("ragged", COVARIANCE, np.random.default_rng(0))
QUICK = ["map", "pixels.bin", "--length", "3", "--tol", "1e-9"]


def signal_after_offers(monkeypatch, number, n_offers):
    offer, left = Checkpoint.offer, iter(range(n_offers - 1, -1, -1))

    def offer_then_signal(*arguments):
        offer(*arguments)
        if not next(left):
            signal.raise_signal(number)

    monkeypatch.setattr(Checkpoint, "offer", offer_then_signal)


@pytest.mark.parametrize(
    ("model", "options", "n_offers"),
    [(mfinv.Linear(), {"preconditioner": "jacobi"}, 40), (mfinv.LowResolution(0.4), {}, 4)],
)
def test_sigterm_saves_the_checkpoint_and_then_ends_a_program(
    model, options, n_offers, tmp_path, monkeypatch
):
    def fit(**more):
        return mfinv.invert(SURVEY, model, PRIOR, tol=1e-9, **options, **more)

    whole, path = fit(), tmp_path / "progress.h5"
    with monkeypatch.context() as patch:
        signal_after_offers(patch, signal.SIGTERM, n_offers)
        assert in_child(lambda: fit(checkpoint=path)) == (-signal.SIGTERM, [])
    resumed = fit(checkpoint=path)
    assert sum(resumed.cg_iterations) < sum(whole.cg_iterations)
    assert dense.relative_error(resumed.mean(surveys.GRID), whole.mean(surveys.GRID)) < 1e-5
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_command_saves_its_checkpoint_and_says_so(number, folder, monkeypatch):
    signal_after_offers(monkeypatch, number, 2)
    found = in_child(command, *QUICK, "--no-picture", "--checkpoint", "progress.h5")
    assert found == (130, ["mfinv: error: interrupted after writing progress.h5, and nothing else"])
    with h5py.File("progress.h5") as file:
        assert file["weights"][()].any()


def at_once():
    signal.raise_signal(signal.SIGINT)


def as_another_error():
    try:
        at_once()
    except KeyboardInterrupt:
        raise ImportError("initialisation failed") from None


def in_a_destructor():
    type("Doomed", (), {"__del__": lambda self: at_once()})()
    for _ in range(1000):
        time.sleep(0.01)


@pytest.mark.parametrize("interrupt", [at_once, as_another_error, in_a_destructor])
def test_ctrl_c_while_drawing_names_what_was_replaced(interrupt, folder, monkeypatch):
    monkeypatch.setattr(mfinv.plot, "slices", lambda map: interrupt())
    line = "mfinv: error: interrupted after writing fit.h5, map.fits, and nothing else"
    assert in_child(command, *QUICK, "--save", "fit.h5") == (130, [line])
    assert Path("map.fits").exists() and not Path("map.png").exists()


def test_ctrl_c_at_start_up_is_one_line(tmp_path):
    (tmp_path / "numpy.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    run = subprocess.run(
        [sys.executable, "-m", "mfinv", "map", "pixels.bin"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    line = "mfinv: error: interrupted; earlier outputs are untouched\n"
    assert (run.returncode, run.stderr) == (130, line)
