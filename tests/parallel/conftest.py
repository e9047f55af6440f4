import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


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

    def run(n_ranks, *arguments, cwd=None):
        command = [launcher, "-n", str(n_ranks), sys.executable, *map(str, arguments)]
        return subprocess.run(
            command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=900
        )

    return run
