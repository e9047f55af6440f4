import numpy as np
import pytest

import mfinv

SETUP = """
import numpy as np, mfinv
flux = np.random.default_rng(0).random((2, 6))
survey = mfinv.Survey.from_arrays([[0, 0], [1, 1]], np.arange(6.0), flux, 0.2)
def run(**options):
    prior = mfinv.InitialConditions(2.4, cell=2.0, padding=4)
    return mfinv.sample_posterior(survey, mfinv.Gravity(), prior, max_steps=30, **options)
"""
ON_RANKS = """
import sys
from mpi4py import MPI
found = run(comm=MPI.COMM_WORLD, checkpoint=sys.argv[1] + "/chains.h5").on_pixels()
np.save(f"{sys.argv[1]}/{MPI.COMM_WORLD.rank}.npy", found)
"""


def test_more_ranks_than_chains_give_the_draws_of_one_process(mpiexec, tmp_path):
    (script := tmp_path / "script.py").write_text(SETUP + ON_RANKS)
    result = mpiexec(3, "-m", "mpi4py", script, tmp_path)
    assert result.returncode == 0, result.stderr
    exec(SETUP, names := {})
    for options in ({}, {"checkpoint": tmp_path / "chains.h5"}):
        with pytest.warns(mfinv.ConvergenceWarning):
            alone = names["run"](**options).on_pixels()
        for rank in range(3):
            np.testing.assert_array_equal(np.load(tmp_path / f"{rank}.npy"), alone)
