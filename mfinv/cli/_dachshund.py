"""``mfinv dachshund``: a stand-in for the dachshund executable."""

import argparse
import math
from pathlib import Path

import mfinv
from mfinv._atomic import check_writable
from mfinv.errors import InputError
from mfinv.io._dachshund import dachshund_survey, read_dachshund_pixels, write_dachshund_map
from mfinv.io._dachshund_config import DachshundConfig, read_dachshund_config

EXAMPLE = "  mfinv dachshund run.cfg"

# dachshund's default of 1 stops before the map means anything, and 0 can never be reached.
_LOOSEST_TOL, _TIGHTEST_TOL = 1e-3, 1e-12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", help="its paths are relative to the working directory")


def run(arguments: argparse.Namespace) -> None:
    config = read_dachshund_config(arguments.config)
    grid = mfinv.Grid.of_cells(
        (config.map_nx, config.map_ny, config.map_nz), (config.lx, config.ly, config.lz)
    )
    grid.require_memory()
    inputs = [Path(name).resolve() for name in (arguments.config, config.pixel_data_path)]
    if check_writable(config.map_path) in inputs:
        raise InputError(f"map_path would overwrite the input {config.map_path}")
    rows = read_dachshund_pixels(config.pixel_data_path, config.num_pixels)
    survey = dachshund_survey(rows, config.pixel_data_path)
    print(survey, *survey.notes, sep="\n")
    posterior = _solve(survey, config)
    print(f"{posterior.message}; reduced chi-squared {posterior.reduced_chi2:.3f}")
    write_dachshund_map(config.map_path, posterior.mean(grid))
    print(f"wrote {config.map_path}: {grid}")


def _solve(survey: mfinv.Survey, config: DachshundConfig) -> "mfinv.Posterior":
    prior = mfinv.SeparablePrior(
        sigma=math.sqrt(config.corr_var_s),
        along=mfinv.Gaussian(config.corr_l_para),
        across=mfinv.Gaussian(config.corr_l_perp),
    )
    if not config.solve_via_pcg:  # its direct solver is exact, whatever the pcg keys say
        return mfinv.invert(survey, mfinv.Linear(), prior, tol=1e-8)
    tol = min(max(config.pcg_tol, _TIGHTEST_TOL), _LOOSEST_TOL)
    return mfinv.invert(survey, mfinv.Linear(), prior, tol, max_iterations=config.pcg_max_iter)
