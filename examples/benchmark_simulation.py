"""Time a particle-mesh simulation to redshift 2, smoothing included.

python examples/benchmark_simulation.py          # 128³ particles
python examples/benchmark_simulation.py S        # the paper's small box
"""

import argparse
import resource
import sys
import time
from typing import NamedTuple

from mfinv import simulate


class Case(NamedTuple):
    shape: tuple[int, int, int]
    size: tuple[float, float, float]  # Mpc/h
    target_seconds: float


CASES = {
    "128": Case((128, 128, 128), (25, 25, 25), 60),
    "S": Case((256, 256, 512), (12.5, 12.5, 25), 1200),
    "B": Case((128, 128, 1024), (50, 50, 400), 1200),
}
TARGET_GB = 8


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", choices=CASES, default="128")
    case = CASES[parser.parse_args().case]

    simulate.particle_mesh(8, 10.0, rng=0)  # compiles the loops, or loads them from the cache
    wall, cpu = time.perf_counter(), time.process_time()
    box = simulate.particle_mesh(case.shape, case.size, redshift=2.0, rng=0)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_gb = peak * (1 if sys.platform == "darwin" else 1024) / 1e9

    print(box)
    print(f"wall time    {wall:7.1f} s   (target {case.target_seconds} s)")
    print(f"CPU time     {cpu:7.1f} s")
    print(f"peak memory  {peak_gb:7.2f} GB  (target {TARGET_GB} GB)")
    return int(wall > case.target_seconds or peak_gb > TARGET_GB)


if __name__ == "__main__":
    sys.exit(main())
