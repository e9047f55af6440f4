"""``mfinv dachshund``: a stand-in for the dachshund executable."""

import argparse
import math
from pathlib import Path

import mfinv
from mfinv._atomic import check_writable
from mfinv._types import Floats
from mfinv.errors import InputError
from mfinv.io._dachshund import dachshund_survey, read_dachshund_pixels, write_dachshund_map
from mfinv.io._dachshund_config import DachshundConfig, read_dachshund_config

EXAMPLE = "  mfinv dachshund run.cfg"

_EXPLAINED_PATH, _NOISE_PATH = "map_covar.bin", "map_covar_nd.bin"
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
    extras = {_EXPLAINED_PATH: config.option_map_covar, _NOISE_PATH: config.option_noise_covar}
    outputs = [config.map_path, *(path for path, is_wanted in extras.items() if is_wanted)]
    for path in outputs:
        if (resolved := check_writable(path)) in inputs:
            raise InputError(f"writing {path} would overwrite an input or another output")
        inputs.append(resolved)
    rows = read_dachshund_pixels(config.pixel_data_path, config.num_pixels)
    survey = dachshund_survey(rows, config.pixel_data_path)
    print(survey, *survey.notes, sep="\n")
    posterior = _solve(survey, config)
    print(f"{posterior.message}; reduced chi-squared {posterior.reduced_chi2:.3f}")
    write_dachshund_map(config.map_path, posterior.mean(grid))
    print(f"wrote {config.map_path}: {grid}")
    if config.option_map_covar:
        errors = posterior.errors(grid)
        write_dachshund_map(_EXPLAINED_PATH, (config.corr_var_s - errors.variance).clip(0))
        print(f"wrote {_EXPLAINED_PATH}: the variance that the data explain ({errors.quality})")
    if config.option_noise_covar:
        write_dachshund_map(_NOISE_PATH, _summed_signal_to_noise(survey, config, grid))
        print(f"wrote {_NOISE_PATH}: the same if the pixels were independent and very noisy")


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


def _summed_signal_to_noise(
    survey: mfinv.Survey, config: DachshundConfig, grid: mfinv.Grid
) -> Floats:
    """``Σ_p C(voxel, p)² / σ_p²``. The square of a Gaussian kernel is a narrower one."""
    from mfinv.inference._mapping import Mapper
    from mfinv.inference._problem import Problem
    from mfinv.inference._settings import Settings
    from mfinv.inference._targets import Targets

    squared = mfinv.SeparablePrior(
        sigma=config.corr_var_s,
        along=mfinv.Gaussian(config.corr_l_para / math.sqrt(2)),
        across=mfinv.Gaussian(config.corr_l_perp / math.sqrt(2)),
    )
    problem = Problem(survey, mfinv.Linear(), squared, Settings(tol=1e-8))
    weights = problem.sampling.rmatvec(survey.sigma**-2).reshape(problem.shape)
    return Mapper(problem).mean(weights, Targets(grid, None), "log_density").clip(0)
