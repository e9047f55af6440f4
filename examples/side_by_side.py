"""Time the same work in this checkout and at another commit, turn and turn about.

python examples/side_by_side.py 6a0a660                      # the usual cases
python examples/side_by_side.py 06c3497 spectrum stripe82 --repeats 5
python examples/side_by_side.py 6a0a660 --run "examples/benchmark_reading.py"

Machines differ, so only the ratios mean much. Each is that of the best runs, which also leaves out
the compiling that a first run does. Exits with status 1 if any work is slower than the limit.
"""

import argparse
import io
import json
import os
import shlex
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parents[1]
NOT_CONVERGED = 3  # the status of a command that finished, but warned


def command(words):
    return ["-m", "mfinv", *words.split()]


def inversion(setup, n_sightlines, **changes):
    """One of timed_run's mocks. It reports its own times, which leave out starting Python."""
    run = f"timed_run.Run.of({setup!r}, {n_sightlines}, **{changes})"
    script = f"import json, sys, timed_run; print(json.dumps({run}.measure(sys.argv[1])))"
    return ["-c", script, "CACHE/mocks"]


CLAMATO = "map DATA/clamato2017/pixel_data.bin --reference-redshift 2.3 --fwhm 284"
USUAL = {
    "help": command("map --help"),
    "boss": command("map DATA/boss --quasars DATA/boss/quasars.fits.gz --errors --samples 100"),
    "clamato": command(CLAMATO),
    "clamato_errors": command(f"{CLAMATO} --errors --no-picture"),
    "dachshund": command("dachshund DATA/clamato2017/run.cfg"),
    "spectrum": command("spectrum DATA/spectra/q0002m422.txt.gz --wavelength 4000 4500 --fwhm 6.6"),
    "simulate": command("simulate"),
    "stripe82": inversion("stripe82", 9000),
    "forest": inversion("forest", 9000, errors=0.0),
    "picca": inversion("picca", 9000),
    "cdm": inversion("cdm", 2000),
    "nonlinear": inversion("paper", 900),
}
LONG = {
    "clamato_samples": command(f"{CLAMATO} --matter --samples 100 --no-picture"),
    "clamato_gravity": command(f"{CLAMATO} --model gravity --no-picture"),
    "demo": command("demo"),
    "desi": command("map CACHE/desi-41000 --bin-width 6.5 --smooth-map 13 --voxel 6.5"),
}
CASES = USUAL | LONG


def checkout(name, cache):
    """A folder as it is, or a commit's files. They stay in the cache with their compiled loops."""
    if (Path(name) / "mfinv").is_dir():
        return Path(name).resolve()
    git = ["git", "-C", str(HERE)]
    found = subprocess.run(
        [*git, "rev-parse", "--verify", "-q", f"{name}^{{commit}}"], stdout=subprocess.PIPE
    )
    if found.returncode:
        sys.exit(f"{name} is neither a commit nor a folder that holds mfinv")
    tree = cache / found.stdout.decode().strip()
    if not tree.exists():
        archive = subprocess.check_output([*git, "archive", tree.name, "mfinv", "examples"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(tree.with_suffix(".part"), filter="data")
        tree.with_suffix(".part").rename(tree)
    return tree


def measure(tree, words, data, cache):
    """The wall and CPU seconds of Python with these arguments, and any figures that it reports."""
    places = {"DATA": data, "CACHE": cache, "examples": tree / "examples"}
    split = (word.partition("/") for word in words)
    words = [f"{places.get(first, first)}{slash}{rest}" for first, slash, rest in split]
    environment = os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{tree / 'examples'}"}
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        # dachshund's configuration looks for it in the working folder.
        Path(folder, "pixel_data.bin").symlink_to(data / "clamato2017" / "pixel_data.bin")
        start, before = time.perf_counter(), os.times()
        done = subprocess.run(
            [sys.executable, *words], cwd=folder, env=environment, capture_output=True, text=True
        )
        seconds, after = time.perf_counter() - start, os.times()
    if done.returncode not in (0, NOT_CONVERGED):
        sys.exit(f"in {tree}, python {shlex.join(words)} failed:\n{done.stdout}{done.stderr}")
    cpu = after.children_user + after.children_system
    cpu -= before.children_user + before.children_system
    result = {"seconds": seconds, "cpu_seconds": cpu, "converged": not done.returncode}
    if done.stdout.startswith("{"):
        result |= json.loads(done.stdout)
        result["seconds"] += result.get("errors_seconds", 0)
        result["cpu_seconds"] += result.get("errors_cpu_seconds", 0)
    return result


def compare(name, words, trees, arguments):
    """Print a row for one piece of work, and return the ratio of today's time to the other's."""
    runs = [], []
    for repeat in range(arguments.repeats):
        for side in (1, 0) if repeat % 2 else (0, 1):
            runs[side].append(measure(trees[side], words, arguments.data, arguments.cache))
    row, ratios = f"{name:16}", {}
    for clock in ("seconds", "cpu_seconds"):
        then, now = (min(run[clock] for run in side) for side in runs)
        ratios[clock] = now / then
        row += f"{then:9.2f}{now:9.2f}{now / then:7.2f}"
    then, now = (side[-1] for side in runs)
    for figure in ("iterations", "map_rms", "peak_gb"):
        if figure in then and figure in now:
            row += f"   {figure} {then[figure]:g}, {now[figure]:g}"
    if not (then["converged"] and now["converged"]):
        row += f"   converged {then['converged']}, {now['converged']}"
    print(row, flush=True)
    return ratios["cpu_seconds" if arguments.cpu else "seconds"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("other", help="a commit, or a folder that holds another checkout")
    add("cases", nargs="*", help=f"by default {', '.join(USUAL)}; also {', '.join(LONG)}")
    add("--run", action="append", default=[], help="any arguments of python, in quotes")
    add("--repeats", type=int, default=3, help="of each side (default: 3)")
    add("--limit", type=float, default=1.1, help="of the ratio (default: 1.1)")
    add("--cpu", action="store_true", help="judge by CPU time, as a busy machine needs")
    add("--data", type=Path, default=os.environ.get("MFINV_DATA", HERE.parent / "shared" / "data"))
    add("--cache", type=Path, default=Path.home() / ".cache" / "mfinv-benchmarks")
    arguments = parser.parse_intermixed_args()
    for name in set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {name}: choose among {', '.join(CASES)}")
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    arguments.data = arguments.data.resolve()
    arguments.cache = arguments.cache.resolve()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    trees = checkout(arguments.other, arguments.cache), HERE
    work = {name: CASES[name] for name in arguments.cases}
    work |= {words: shlex.split(words) for words in arguments.run}
    if "desi" in work:
        from benchmark_desi import deltas_in

        deltas_in(arguments.cache, 41_000)

    print(f"{'':16}{'then (s)':>9}{'now':>9}{'ratio':>7}{'CPU then':>9}{'now':>9}{'ratio':>7}")
    ratios = {
        name: compare(name, words, trees, arguments) for name, words in (work or USUAL).items()
    }
    slower = [name for name, ratio in ratios.items() if ratio > arguments.limit]
    print(f"past {arguments.limit:g} times the time: {', '.join(slower) or 'none'}")
    return int(bool(slower))


if __name__ == "__main__":
    sys.exit(main())
