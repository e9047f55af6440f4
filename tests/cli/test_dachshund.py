import dense
import numpy as np
import pytest

from mfinv.cli import main

CONFIG = """\
# a comment
lx = 1.
ly=1
lz =1.0e0   # another
num_pixels = 200
map_nx = 4
map_ny = 3
map_nz = 5
corr_var_s = 0.5
corr_l_perp = 0.2
corr_l_para = 0.15
pcg_tol = 1e-6
pcg_max_iter = 1000
"""
ROWS = np.random.default_rng(0).uniform([-0.1, 0, 0, 0.1, -1], [1, 1, 1.2, 0.5, 1], (200, 5))


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(config=CONFIG, pixels=None):
        (tmp_path / "run.cfg").write_bytes(config if isinstance(config, bytes) else config.encode())
        (tmp_path / "pixel_data.bin").write_bytes(ROWS.tobytes() if pixels is None else pixels)
        return main(["dachshund", "run.cfg"])

    return run


def expected_map():
    axes = [(np.arange(n) + 0.5) / n for n in (4, 3, 5)]
    cells = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    covariance = dense.separable(0.5**0.5, dense.gaussian(0.15), dense.gaussian(0.2))
    return dense.wiener(covariance, ROWS[:, :3], ROWS[:, 4], ROWS[:, 3], cells)


@pytest.mark.parametrize(
    ("config", "header"),
    [
        (CONFIG, b""),
        (CONFIG, np.int32(200).tobytes()),
        (CONFIG.replace("\n", "\r\n").upper().encode("utf-16"), b""),
        (CONFIG.replace("num_pixels = 200", "solve_via_pcg = 0\npcg_step_r = 1"), b""),
    ],
    ids=["plain", "count header", "saved on Windows", "other keys"],
)
def test_scattered_points(run, config, header):
    assert run(config, header + ROWS.tobytes()) == 0
    assert dense.relative_error(np.fromfile("map.bin"), expected_map()) < 1e-3


def test_dachshunds_default_tolerance_still_gives_a_converged_map(run):
    assert run(CONFIG.replace("pcg_tol = 1e-6", "map_path = 'other.bin'#here")) == 0
    assert dense.relative_error(np.fromfile("other.bin"), expected_map()) < 1e-2


@pytest.mark.parametrize(
    ("case", "reference", "limit"),
    [("clamato2017", "converged_map_every3.npy", 2.5e-3), ("stripe82", "dachshund_map.bin", 5e-3)],
)
def test_real_surveys(data, tmp_path, monkeypatch, case, reference, limit):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pixel_data.bin").symlink_to(data / case / "pixel_data.bin")
    assert main(["dachshund", str(data / case / "run.cfg")]) == 0
    found, path = np.fromfile("map.bin"), data / case / reference
    if path.suffix == ".npy":
        found = found.reshape(60, 48, 876)[::3, ::3, ::3]
    expected = np.load(path) if path.suffix == ".npy" else np.fromfile(path)
    assert dense.relative_error(found, expected) < limit


def test_an_unknown_key_warns(run, capsys):
    assert run(CONFIG + "corr_l_par = 3\n") == 0
    assert "'corr_l_par' ignored; did you mean corr_l_para?" in capsys.readouterr().err


def test_an_unconverged_map_warns_and_fails(run, capsys):
    assert run(CONFIG + "pcg_max_iter = 2\n") == 3
    assert "did not converge" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "pixels", "causes"),
    [
        ("num_pixels = 201", None, ["200", "201"]),
        ("corr_l_perp = 0", None, ["line 14", "corr_l_perp must be positive"]),
        ("lx = 2,5", None, ["lx must be a number"]),
        ("map_nx = 2.5", None, ["whole number"]),
        ("map_nx 5", None, ["key = value"]),
        ("map_nx = 100000\nmap_ny = 100000\nmap_nz = 100000", None, ["GB of memory"]),
        ("pixel_data_path = absent.bin", None, ["absent.bin"]),
        ("map_path = pixel_data.bin", None, ["overwrite"]),
        ("map_path = absent/map.bin", None, ["does not exist"]),
        ("", (ROWS * [1, 1, 1, -1, 1]).tobytes(), ["sigma must not be negative"]),
        ("", (ROWS * [1, 1, 1, 1, np.nan]).tobytes(), ["no usable pixel"]),
        ("", ROWS.tobytes()[:-3], ["truncated"]),
    ],
    ids=range(12),
)
def test_errors_are_one_line_and_leave_the_old_map(run, tmp_path, capsys, line, pixels, causes):
    (tmp_path / "map.bin").write_bytes(b"earlier")
    assert run(CONFIG + line, pixels) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert all(cause in message for cause in causes)
    assert (tmp_path / "map.bin").read_bytes() == b"earlier"
