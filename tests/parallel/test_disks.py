"""Full disks, limits, and what killed runs leave behind."""

import errno
import fcntl
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import surveys
from children import command, in_child
from matplotlib.figure import Figure

import mfinv
from mfinv._support import _hdf5, _memory, atomic_path
from mfinv.cli import main
from mfinv.cli._lines import write_table
from mfinv.io import Map, write_map
from mfinv.io.maps import _map_files
from mfinv.io.surveys import write_survey
from mfinv.simulate import Box

SURVEY = surveys.blank("lattice", np.random.default_rng(0))
MAP = Map(surveys.GRID, {"mean": np.ones(surveys.GRID.shape)})
BOX = Box(np.ones((9, 9, 9)), np.zeros((9, 9, 9)), 1.0)
QUICK = ["map", "pixels.bin", "--length", "3", "--no-picture"]


def fit(**options):
    return mfinv.invert(SURVEY, mfinv.Linear(), surveys.priors()[0], **options)


WRITERS = {
    **{f"map.{kind}": lambda path: write_map(path, MAP) for kind in ("fits", "h5", "npy", "bin")},
    **{f"a.{kind}": lambda path: mfinv.plot.save(Figure(), path) for kind in ("png", "pdf", "svg")},
    **{
        f"table.{kind}": lambda path: write_table(path, {"a": np.arange(360.0)}, {}, {})
        for kind in ("fits", "h5", "ecsv", "csv", "txt")
    },
    "fit.h5": lambda path: fit().save(path),
    "checkpoint.h5": lambda path: fit(checkpoint=path),
    "box.h5": BOX.save,
    "survey.h5": lambda path: write_survey(path, SURVEY),
}


def limit_files(n_bytes):
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, resource.RLIM_INFINITY))


@pytest.mark.parametrize("name", WRITERS)
def test_a_write_that_fails_anywhere_names_its_file_and_leaves_nothing(name, folder, monkeypatch):
    monkeypatch.setattr(_map_files, "require_room", lambda *arguments: None)
    WRITERS[name](name)
    size, before = Path(name).stat().st_size, {"pixels.bin", "run.cfg"}
    Path(name).unlink()

    def write_within_limits():
        for limit in (0, 100, size // 3, 2 * size // 3, size - 50):
            limit_files(limit)
            with pytest.raises(OSError, match=f"cannot write .*{name}: File too"):
                WRITERS[name](name)
            assert {path.name for path in folder.iterdir()} == before

    assert in_child(write_within_limits) == (0, [])


def test_a_command_reports_a_failed_write_in_one_line_and_keeps_the_earlier_file(folder):
    Path("fit.h5").write_bytes(b"earlier")

    def run(limit):
        limit_files(limit)
        return command(*QUICK, "--save", "fit.h5")

    assert in_child(run, 20_000) == (1, ["mfinv: error: cannot write fit.h5: File too large"])
    status, (line,) = in_child(run, 500)
    assert status == 1 and "cannot write map.fits" in line and "ulimit -f allows 0.5 kB" in line
    assert Path("fit.h5").read_bytes() == b"earlier"
    assert {path.name for path in folder.iterdir()} == {"pixels.bin", "run.cfg", "fit.h5"}


def test_ctrl_c_inside_hdf5_waits_until_it_is_safe(folder):
    def interrupt_every_write():
        def trace(frame, event, argument):
            if frame.f_code is _hdf5._UnfailingStream.write.__code__:
                signal.getsignal(signal.SIGINT)(signal.SIGINT, frame)

        posterior = fit()
        sys.settrace(trace)
        with pytest.raises(KeyboardInterrupt):
            posterior.save("fit.h5")

    assert in_child(interrupt_every_write) == (0, [])
    assert not list(folder.glob("*fit.h5"))


def broken_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    return os.fdopen(writer, "w")


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        (lambda: Path("/dev/full").open("w"), os.strerror(errno.ENOSPC)),  # noqa: SIM115
        (broken_pipe, os.strerror(errno.EPIPE)),
        (lambda: None, "it is closed"),
    ],
)
def test_a_failed_standard_output_is_reported_but_does_not_cost_the_map(stream, cause, folder):
    def run(words):
        sys.stdout = stream()
        return command(*words)

    for words in (QUICK, ["--help"]):
        line = f"mfinv: error: cannot write to standard output: {cause}"
        assert in_child(run, words) == (1, [line])
    assert Path("map.fits").exists()


def test_a_log_that_holds_only_ascii_gets_escapes(folder):
    def run():
        sys.stdout = Path("log").open("w", encoding="ascii")  # noqa: SIM115
        return command(*QUICK)

    assert in_child(run) == (0, [])
    assert r"\u03c7\xb2 per pixel" in Path("log").read_text()


@pytest.mark.parametrize("option", ["-o", "--save", "--checkpoint"])
@pytest.mark.parametrize("path", ["absent/a.h5", "/proc/a.h5", "~absent/a.h5", "a" * 300 + ".h5"])
def test_every_output_is_checked_before_the_work(option, path, folder, capsys):
    assert main([*QUICK, option, path]) == 1
    out, err = capsys.readouterr()
    assert not out and err.startswith(f"mfinv: error: cannot write {path}: ")


def test_no_input_is_overwritten(folder, capsys):
    Path("power.txt").write_text("earlier")
    assert (
        main([*QUICK, "--velocity", "strong", "--power", "power.txt", "--save", "power.txt"]) == 1
    )
    assert "also reads" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["~$box.h5", "星" * 80 + ".h5"])
def test_odd_names_are_written_and_read(name, folder):
    BOX.save(name)
    assert Box.load(name).shape == BOX.shape
    fit().save(name)
    assert mfinv.load(name).survey.n_pixels == SURVEY.n_pixels


def test_only_dead_runs_partial_files_are_cleared_away(tmp_path):
    def die_while_writing():
        with atomic_path(tmp_path / "dead.h5") as scratch:
            scratch.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    with atomic_path(tmp_path / "living.h5") as living:
        living.touch()
        assert in_child(die_while_writing)[0] == -signal.SIGKILL
        assert len(list(tmp_path.iterdir())) == 2
        elsewhere, stale, older, unrelated = (
            tmp_path / f".partial-{rest}"
            for rest in ("0123abcd@00000000.7-a", "0123abcd@00000000.8-a", "0123abcd-box.h5", "x")
        )
        for path in (elsewhere, stale, older, unrelated):
            path.touch()
        for path in (stale, living, unrelated):
            os.utime(path, (0, time.time() - 2 * 86_400))
        BOX.save(tmp_path / "box.h5")
        assert set(tmp_path.iterdir()) == {tmp_path / "box.h5", living, elsewhere, unrelated}


@pytest.mark.parametrize(
    ("name", "read"),
    [("fit.h5", mfinv.load), ("checkpoint.h5", WRITERS["checkpoint.h5"]), ("box.h5", Box.load)],
)
def test_a_file_held_open_is_not_called_damaged(name, read, folder):
    WRITERS[name](name)
    os.truncate(name, 4000)
    with Path(name).open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)  # as HDF5 does in a process that writes
        with pytest.raises(ValueError, match=f"{name}: it is held open by another process"):
            read(name)
    with pytest.raises(ValueError, match=r"not a whole|not a checkpoint|damaged"):
        read(name)


def test_a_whole_fit_is_loaded_without_a_lock(folder):
    fit().save("fit.h5")
    with Path("fit.h5").open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert mfinv.load("fit.h5").survey.n_pixels == SURVEY.n_pixels


def test_loops_run_without_a_cache_or_with_a_full_one(tmp_path):
    (tmp_path / "loop.py").write_text(
        "from mfinv._support import compiled\n@compiled\ndef double(x):\n    return 2 * x\n"
    )
    script = (
        "import importlib, os, resource, loop\n"
        "assert loop.double(2) == 4\n"
        "os.remove('__pycache__')\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))\n"
        "assert importlib.reload(loop).double(3) == 6\n"
    )
    (tmp_path / "__pycache__").touch()  # a file, so that even root can keep no cache there
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), f"{os.devnull}/none")
    run = [sys.executable, "-B", "-c", script]
    subprocess.run(run, cwd=tmp_path, env=os.environ | nowhere, check=True)


@pytest.mark.parametrize(("limit", "flag"), [("RLIMIT_AS", "-v"), ("RLIMIT_DATA", "-d")])
def test_ulimit_refuses_a_map_before_the_fit(limit, flag, folder):
    def run():
        pages = Path("/proc/self/statm").read_text().split()[0 if flag == "-v" else 5]
        resource.setrlimit(getattr(resource, limit), (4096 * int(pages) + 10**9, -1))
        return command(*QUICK, "--voxel", "0.025", "--errors", "--save", "fit.h5")

    status, (line,) = in_child(run)
    assert status == 1 and "too large" in line and f"ulimit {flag} leaves" in line
    assert not Path("fit.h5").exists()


@pytest.mark.parametrize(
    ("group", "mount", "name"),
    [
        ("0::/slurm/job/step", "/ {} rw - cgroup2 cgroup2 rw", "memory.max"),
        ("0::/box/slurm/job/step", "/box {} rw shared:4 - cgroup2 none rw", "memory.max"),
        ("4:memory:/slurm/job/step", "/ {} rw - cgroup cgroup rw,memory", "memory.limit_in_bytes"),
    ],
)
def test_a_jobs_nested_cgroup_is_honoured(group, mount, name, tmp_path, monkeypatch):
    for level, limit in (("slurm", 9e7), ("slurm/job", 5e7), ("slurm/job/step", 0), ("other", 1)):
        (tmp_path / level).mkdir()
        (tmp_path / level / name).write_text(f"{int(limit) or 'max'}\n")
    (tmp_path / "cgroup").write_text(f"2:cpu,cpuacct:/other\n{group}\n")
    (tmp_path / "mountinfo").write_text(f"36 32 0:33 {mount.format(tmp_path)}\n")
    monkeypatch.setattr(_memory, "_PROCESS", tmp_path)
    with pytest.raises(mfinv.TooLargeError, match=r"job or container may use 50\.0 MB"):
        mfinv.simulate.lognormal(200, 100.0, 2.0)
