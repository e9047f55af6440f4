import json

import numpy as np
from astropy.io import fits
from astropy.table import Table

READ = """
import json, mfinv
from mpi4py import MPI
part = mfinv.read("deltas", comm=MPI.COMM_WORLD, quantity="flux")
extras = (part.fwhm, part.continuum_sigma, part.source_redshift)
parts = MPI.COMM_WORLD.gather([array.tolist() for array in extras])
if parts:
    print(json.dumps(parts))
"""


def test_every_rank_has_the_resolution_continuum_and_source_of_its_sightlines(mpiexec, folder):
    (folder / "deltas").mkdir()
    for order in (0, 1):
        forest = fits.BinTableHDU(Table({"LAMBDA": [4000.0], "DELTA": [0.1], "IVAR": [1.0]}))
        forest.header.update(RA=1 + order / 100, DEC=0.5, ORDER=order, MEANRESO=100 + 100 * order)
        forest.header["Z"] = 2.5 + order / 4
        forest.writeto(folder / f"deltas/{order}.fits")
    run = mpiexec(3, "-c", READ)  # so that a rank is left empty
    assert run.returncode == 0, run.stderr
    rows = [row for part in json.loads(run.stdout) for row in zip(*part, strict=True)]
    found = {round(fwhm): rest for fwhm, *rest in rows}
    assert found == {235: [[np.inf, 0], 2.5], 471: [[np.inf, np.inf], 2.75]}
