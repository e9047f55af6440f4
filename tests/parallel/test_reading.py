import json

import numpy as np
from astropy.io import fits
from astropy.table import Table

READ = """
import json, mfinv
from mpi4py import MPI
part = mfinv.read("deltas", comm=MPI.COMM_WORLD, quantity="flux")
parts = MPI.COMM_WORLD.gather([part.fwhm.tolist(), part.continuum_sigma.tolist()])
if parts:
    print(json.dumps(parts))
"""


def test_every_rank_has_the_resolution_and_continuum_of_its_sightlines(mpiexec, folder):
    (folder / "deltas").mkdir()
    for order in (0, 1):
        forest = fits.BinTableHDU(Table({"LAMBDA": [4000.0], "DELTA": [0.1], "IVAR": [1.0]}))
        forest.header.update(RA=1 + order / 100, DEC=0.5, ORDER=order, MEANRESO=100 + 100 * order)
        forest.writeto(folder / f"deltas/{order}.fits")
    run = mpiexec(3, "-c", READ)  # so that a rank is left empty
    assert run.returncode == 0, run.stderr
    found = {
        round(f): terms for part in json.loads(run.stdout) for f, terms in zip(*part, strict=True)
    }
    assert found == {235: [np.inf, 0], 471: [np.inf, np.inf]}
