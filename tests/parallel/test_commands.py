import sys
import time
from pathlib import Path

import dense
import numpy as np
import pytest
from matplotlib.image import imread

from mfinv.cli import _ranks, main
from mfinv.io import read_map

TYPED = dict.fromkeys(("command", "options"))  # settings that name the output


def test_dachshund_on_three_ranks(mpiexec, folder):
    assert main(["dachshund", "run.cfg"]) == 0
    alone = {name: np.fromfile(name) for name in ("map.bin", "map_covar.bin")}
    for name in alone:
        (folder / name).unlink()
    run = mpiexec(3, "-m", "mfinv", "dachshund", "run.cfg")
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.count("400 pixels on 30 sightlines") == run.stdout.count("wrote map.bin") == 1
    for name, expected in alone.items():
        assert dense.relative_error(np.fromfile(name), expected) < 1e-7


def test_map_of_real_deltas_with_more_ranks_than_files(mpiexec, data, folder):
    options = ["map", str(data / "picca/eboss_ivar"), "--model", "low-resolution", "--no-picture"]
    options += ["--tol", "1e-8", "--voxel", "40", "--smoothing", "40", "--sightlines", "2:14"]
    assert main([*options, "-o", "alone.h5"]) == 0
    run = mpiexec(3, "-m", "mfinv", *options, "-o", "shared.h5", "--save", "fit.h5")
    assert run.returncode == 0, run.stderr
    alone, shared = read_map("alone.h5"), read_map("shared.h5")
    assert shared.settings | TYPED == alone.settings | TYPED
    assert sorted(shared.notes) == sorted(alone.notes)
    np.testing.assert_array_equal(shared.sightlines, alone.sightlines)
    assert abs(shared["mean"] - alone["mean"]).max() < 1e-4 * np.ptp(alone["mean"])
    assert (folder / "fit.h5").exists()


def test_the_default_map_learns_its_prior_and_finds_its_errors_on_ranks(mpiexec, folder):
    options = ["map", "pixels.bin", "--reference-redshift", "2.4", "--tol", "1e-8", "--voxel", "3"]
    options += ["--smooth-map", "3", "--matter", "--errors", "--samples", "2"]
    assert main([*options, "-o", "alone.h5"]) == 0
    run = mpiexec(2, "-m", "mfinv", *options, "-o", "shared.h5")
    assert run.returncode == 0, run.stderr
    alone, shared = read_map("alone.h5"), read_map("shared.h5")
    assert shared.settings | TYPED == alone.settings | TYPED
    assert alone.settings["prior"] == "forest" and len(alone.layers) == 6
    for name in alone.layers:
        assert dense.relative_error(shared[name], alone[name]) < 1e-5
    np.testing.assert_allclose(imread("shared.png"), imread("alone.png"), atol=0.1)


def test_an_error_on_the_last_rank_stops_all_with_one_message(mpiexec, folder):
    rows = np.fromfile("pixels.bin").reshape(-1, 5)
    rows[-1, 3] = -1
    rows.tofile("pixels.bin")
    (folder / "map.bin").write_bytes(b"earlier")
    run = mpiexec(3, "-m", "mfinv", "dachshund", "run.cfg")
    assert run.returncode == 1
    (message,) = run.stderr.splitlines()
    assert "row 400: sigma must not be negative" in message
    assert (folder / "map.bin").read_bytes() == b"earlier"


def test_tasks_with_other_arguments_or_folders_do_their_own_jobs(mpiexec, folder):
    rows = np.fromfile("pixels.bin").reshape(-1, 5)
    Path("other").mkdir()
    rows[:300].tofile("other/pixels.bin")
    rows[:200].tofile("few.bin")
    run = f"{sys.executable} -m mfinv map --length 3 --no-picture"
    script = f"""case $PMI_RANK in
        0|2) {run} pixels.bin;;
        1) cd other; {run} pixels.bin;;
        3) {run} few.bin -o few.fits && {run} few.bin -o again.fits;;
        4) {run} few.bin --mistake || true;;
    esac"""
    done = mpiexec(5, "-c", script, program="sh")
    assert done.returncode == 0, done.stderr
    sizes = {"map.fits": 400, "other/map.fits": 300, "few.fits": 200, "again.fits": 200}
    assert {name: read_map(name).settings["n_pixels"] for name in sizes} == sizes
    assert done.stdout.count("wrote") == 4
    assert "unrecognized arguments: --mistake" in done.stderr


SIGTERM_ON_ONE_RANK = """
import os, signal
from mfinv.cli import main
from mfinv.inference._checkpoint import Checkpoint

def offer_then_signal(*arguments, offer=Checkpoint.offer):
    offer(*arguments)
    if os.environ["PMI_RANK"] == "1":
        signal.raise_signal(signal.SIGTERM)

Checkpoint.offer = offer_then_signal
raise SystemExit(main())
"""


def test_sigterm_on_one_rank_saves_every_ranks_checkpoint(mpiexec, folder):
    words = ["map", "pixels.bin", "--length", "3", "--no-picture", "--checkpoint", "progress"]
    run = mpiexec(2, "-c", SIGTERM_ON_ONE_RANK, *words)
    assert run.returncode == 130
    assert "interrupted after writing" in run.stderr and len(run.stderr.splitlines()) == 1
    assert {path.name for path in folder.glob("*progress*")} == {f"progress.{n}-of-2" for n in "12"}


@pytest.fixture
def second_task(monkeypatch):
    """Under a launcher, but without mpi4py."""
    for name, value in (("SLURM_STEP_NUM_TASKS", "2"), ("SLURM_PROCID", "1")):
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(sys.modules, "mpi4py", None)


@pytest.mark.parametrize(
    ("words", "setting", "warning"),
    [
        (["info", "pixels.bin"], "", ""),
        (["dachshund", "run.cfg", "--no-mpi"], "", ""),
        (["dachshund", "run.cfg"], "0", ""),
        (["dachshund", "run.cfg"], "", "mfinv: warning: each of the 2 tasks works alone"),
    ],
)
def test_a_task_without_mpi_works_and_speaks(
    words, setting, warning, second_task, folder, monkeypatch, capsys
):
    monkeypatch.setenv("MFINV_MPI", setting)
    assert main(words) == 0
    out, err = capsys.readouterr()
    assert "400 pixels" in out
    assert err.split(",")[0] == warning


def test_a_long_wait_for_other_tasks_is_explained(monkeypatch, capfd):
    monkeypatch.setattr(_ranks, "_PATIENCE", 0)
    with _ranks._explaining_a_long_wait():
        for _ in range(1000):
            time.sleep(0.01)
            if said := capfd.readouterr().err:
                break
    assert "--no-mpi" in said
