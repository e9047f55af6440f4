import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

CONFIG = "lx=9\nly=9\nlz=9\nmap_nx=4\nmap_ny=3\nmap_nz=5\npcg_tol=1e-9\npcg_max_iter=999\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    rows = rng.uniform([0, 0, 0, 0.2, -1], [9, 9, 9, 1, 1], (400, 5))
    rows[:, :2] = rows[rng.integers(0, 30, 400), :2]  # 30 sightlines, their rows shuffled
    rows.tofile("pixels.bin")
    (tmp_path / "run.cfg").write_text(
        CONFIG + "option_map_covar = 1\npixel_data_path = pixels.bin\n"
    )
    return tmp_path


@pytest.fixture(scope="session")
def mpiexec():
    """Run Python on several ranks, with the mpiexec that is installed beside it."""
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    environment = os.environ | {
        "MFINV_NUM_THREADS": "1",
        # Waiting ranks must yield, since there may be fewer cores than ranks.
        "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    }

    def run(n_ranks, *arguments, cwd=None, program=sys.executable):
        command = [launcher, "-n", str(n_ranks), program, *map(str, arguments)]
        return subprocess.run(
            command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=200
        )

    return run
