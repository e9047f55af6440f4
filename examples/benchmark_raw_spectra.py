"""Time and memory of reading raw spectra and fitting their continua.

python examples/benchmark_raw_spectra.py [--quick] [--format spec|plate|desi]

The default is the slowest case: a gzipped file for every spectrum.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from mock_archive import observe, write_desi, write_plate, write_spec

import mfinv

BATCH = 500


def write(folder: Path, n_batches: int, size: int, format: str) -> None:
    """A folder a batch, each with its catalogue. The signal-to-noise ratio runs from 1 to 10."""
    for batch in range(n_batches):
        mock = observe(size, np.geomspace(1, 10, size), seed=batch, side=30.0)
        mock.first = 1 + batch * size
        (own := folder / f"{batch:03d}").mkdir()
        if format == "spec":
            for row in range(size):
                write_spec(own, mock, row)
        elif format == "plate":
            write_plate(own, mock, slice(None), 4000 + batch)
        else:
            write_desi(own / f"coadd-{batch}.fits", mock, np.arange(size))
        np.save(own / "catalogue.npy", [mock.ra, mock.dec, mock.redshift])


def measure(folders: list[Path]) -> None:
    """Run in a fresh process, so that the peak of memory is this survey's own."""
    ra, dec, redshift = np.hstack([np.load(folder / "catalogue.npy") for folder in folders])
    catalogue = {"ID": 1 + np.arange(len(ra)), "RA": ra, "DEC": dec, "Z": redshift}
    mfinv.read(min(folders[0].glob("*.fits*")), quasars=catalogue)  # loads the compiled loops
    wall, cpu = time.perf_counter(), time.process_time()
    survey = mfinv.read(folders, quasars=catalogue)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(
        f"{len(ra):>6,} spectra {survey.n_sightlines:>6,} forests {survey.n_pixels:>10,} pixels "
        f"{wall:6.1f} s {cpu:6.1f} s of CPU {peak:6.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the size")
    parser.add_argument("--format", choices=("spec", "plate", "desi"), default="spec")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch), 20, BATCH // 100 if arguments.quick else BATCH, arguments.format)
        folders = sorted(Path(scratch).iterdir())
        for some in (folders[:2], folders):
            process = multiprocessing.get_context("spawn").Process(target=measure, args=(some,))
            process.start()
            process.join()


if __name__ == "__main__":
    main()
