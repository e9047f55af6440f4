import dense
import numpy as np
import pytest

from mfinv.cli import main
from mfinv.io import read_map

CONFIG = "lx=9\nly=9\nlz=9\nmap_nx=4\nmap_ny=3\nmap_nz=5\npcg_tol=1e-9\npcg_max_iter=999\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    rows = rng.uniform([0, 0, 0, 0.2, -1], [9, 9, 9, 1, 1], (400, 5))
    rows[:, :2] = rows[rng.integers(0, 30, 400), :2]  # 30 sightlines, their rows shuffled
    rows.tofile("pixel_data.bin")
    (tmp_path / "run.cfg").write_text(CONFIG + "option_map_covar = 1\n")
    return tmp_path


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
    options += ["--tol", "1e-8", "--voxel", "40", "--smoothing", "40", "--sightlines", "2:40"]
    assert main([*options, "-o", "alone.h5"]) == 0
    run = mpiexec(3, "-m", "mfinv", *options, "-o", "shared.h5", "--save", "fit.h5")
    assert run.returncode == 0, run.stderr
    alone, shared = read_map("alone.h5"), read_map("shared.h5")
    assert (shared.settings, sorted(shared.notes)) == (alone.settings, sorted(alone.notes))
    np.testing.assert_array_equal(shared.sightlines, alone.sightlines)
    assert abs(shared["mean"] - alone["mean"]).max() < 1e-4 * np.ptp(alone["mean"])
    assert (folder / "fit.h5").exists()


def test_an_error_on_the_last_rank_stops_all_with_one_message(mpiexec, folder):
    rows = np.fromfile("pixel_data.bin").reshape(-1, 5)
    rows[-1, 3] = -1
    rows.tofile("pixel_data.bin")
    (folder / "map.bin").write_bytes(b"earlier")
    run = mpiexec(3, "-m", "mfinv", "dachshund", "run.cfg")
    assert run.returncode == 1
    (message,) = run.stderr.splitlines()
    assert "row 400: sigma must not be negative" in message
    assert (folder / "map.bin").read_bytes() == b"earlier"


def test_other_commands_refuse_to_run_many_times_over(monkeypatch, capsys):
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setenv("PMI_RANK", "0")
    assert main(["info", "anything"]) == 1
    assert "runs on one process" in capsys.readouterr().err
