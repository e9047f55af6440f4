"""Raw spectra shared among ranks."""

import numpy as np
from mock_archive import observe, write_catalogue, write_plate, write_spec

import mfinv

DELTAS = """
import sys
from mfinv.cli import main
for case in sys.argv[1:]:
    options = ["--quasars", f"{case}/catalogue.fits", "-o", f"{case}/out", "--no-picture"]
    assert main(["deltas", f"{case}/raw", *options]) == 0
"""


def test_ranks_write_the_deltas_of_one_process(mpiexec, tmp_path):
    cases = {n: tmp_path / str(n) for n in (1, 30)}  # one source leaves ranks with nothing
    for n_sources, case in cases.items():
        mock = observe(n_sources, 5, side=0.2)
        (case / "raw").mkdir(parents=True)
        write_plate(case / "raw", mock, slice(None), plate=5000)
        write_spec(case / "raw", mock, 0)  # a repeat, which another rank reads
        write_catalogue(case / "catalogue.fits", mock)
    done = mpiexec(3, "-c", DELTAS, *cases.values())
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("1 had spectra in several files") == len(cases)
    for case in cases.values():
        alone = mfinv.read(case / "raw", quasars=case / "catalogue.fits")
        shared = mfinv.read(case / "out")
        for name in ("xy", "values", "sigma", "continuum_sigma"):
            np.testing.assert_allclose(getattr(shared, name), getattr(alone, name), 1e-6, 1e-6)
