"""Time and memory of reading, on synthetic files of the sizes that surveys have.

python examples/benchmark_reading.py [--quick]
"""

import argparse
import gzip
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from astropy.io import fits

import mfinv

PIXELS_A_FOREST = 500
FORESTS_A_FILE = 100


def write_deltas(folder: Path, n_forests: int, rng: np.random.Generator) -> Path:
    """Gzipped picca files with one table a forest."""
    folder.mkdir()
    for start in range(0, n_forests, FORESTS_A_FILE):
        hdus = [fits.PrimaryHDU()]
        for _ in range(min(FORESTS_A_FILE, n_forests - start)):
            columns = {
                "LOGLAM": 3.57 + 1e-4 * np.arange(PIXELS_A_FOREST),
                "DELTA": rng.normal(0, 0.5, PIXELS_A_FOREST),
                "WEIGHT": rng.uniform(1, 5, PIXELS_A_FOREST),
                "CONT": rng.uniform(1, 2, PIXELS_A_FOREST),
            }
            table = fits.BinTableHDU(np.rec.fromarrays(columns.values(), names=list(columns)))
            table.header.update(RA=rng.uniform(0, 0.1), DEC=rng.uniform(0, 0.1), Z=2.6)
            hdus.append(table)
        fits.HDUList(hdus).writeto(folder / f"delta-{start}.fits.gz")
    return folder


def write_spectrum(path: Path, n_pixels: int, rng: np.random.Generator, european: bool) -> Path:
    """A text spectrum, plain or with semicolons and decimal commas."""
    rows = zip(np.geomspace(3700, 4500, n_pixels), rng.uniform(0, 1, n_pixels), strict=True)
    text = "wavelength flux sigma\n" + "".join(f"{w:.5f} {f:.5f} 0.02\n" for w, f in rows)
    path.write_text(text.replace(" ", ";").replace(".", ",") if european else text)
    return path


def measure(label: str, path: Path, **options: float) -> None:
    """Print the best of three times, and the peak of Python's and NumPy's allocations."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        survey = mfinv.read(path, **options)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    mfinv.read(path, **options)
    peak = tracemalloc.get_traced_memory()[1] / survey.n_pixels
    tracemalloc.stop()
    print(f"{label:<40} {survey.n_pixels:>10,} pixels {min(seconds):6.2f} s {peak:5.0f} B a pixel")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the size")
    scale = 1 if parser.parse_args().quick else 100
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        for n in (10 * scale, 40 * scale):
            folder = write_deltas(Path(scratch, str(n)), n, rng)
            measure(f"{n:,} picca forests, gzipped", folder)
            start = time.process_time()
            for file in folder.iterdir():
                gzip.decompress(file.read_bytes())
            print(f"{'  of which gzip':<58} {time.process_time() - start:6.2f} s")
        for label, european in (("text spectrum", False), ("the same, decimal commas", True)):
            path = write_spectrum(Path(scratch, "spectrum.txt"), 3000 * scale, rng, european)
            measure(label, path, quasar_redshift=2.7, forest=(900, 1300))


if __name__ == "__main__":
    main()
