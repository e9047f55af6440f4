"""``mfinv dachshund``: a stand-in for the dachshund executable."""

from __future__ import annotations

import argparse
import functools
import math

import mfinv
from mfinv._support import Floats
from mfinv.cli._outputs import check_paths
from mfinv.cli._ranks import lead
from mfinv.grid import require_memory_for
from mfinv.io.maps import require_room, write_dachshund_map
from mfinv.io.surveys import DachshundConfig, read_dachshund_config, read_dachshund_pixels
from mfinv.parallel import Team

EXAMPLE = "  mfinv dachshund run.cfg"

_EXPLAINED_PATH, _NOISE_PATH = "map_covar.bin", "map_covar_nd.bin"
# dachshund's default of 1 stops before the map means anything, and 0 can never be reached.
_LOOSEST_TOL, _TIGHTEST_TOL = 1e-3, 1e-12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", help="its paths are relative to the working directory")


def run(arguments: argparse.Namespace) -> None:
    team: Team = arguments.team
    config = read_dachshund_config(arguments.config)
    grid = mfinv.Grid.of_cells(
        (config.map_nx, config.map_ny, config.map_nz), (config.lx, config.ly, config.lz)
    )
    extras = {_EXPLAINED_PATH: config.option_map_covar, _NOISE_PATH: config.option_noise_covar}
    outputs = [config.map_path, *(path for path, is_wanted in extras.items() if is_wanted)]
    check_paths(outputs, [arguments.config, config.pixel_data_path])
    require_room(config.map_path, grid, n_files=len(outputs))
    if len(outputs) > 1:
        require_memory_for(grid, 2)
    posterior = _solve(config, team)
    ending = posterior.message if posterior.converged else "not converged: raise pcg_max_iter"
    print(f"{ending}; reduced chi-squared {posterior.reduced_chi2:.3f}")
    lead(team, [posterior.mean], functools.partial(write_dachshund_map, config.map_path, grid))
    print(f"wrote {config.map_path}: {grid}")
    if config.option_map_covar:
        errors = posterior.errors(grid)
        if team.rank == 0:
            explained = (config.corr_var_s - errors.variance).clip(0)
            write_dachshund_map(_EXPLAINED_PATH, grid, explained)
            print(f"wrote {_EXPLAINED_PATH}: the variance that the data explain ({errors.quality})")
    whole = posterior.gather() if config.option_noise_covar else None
    if whole is not None:
        write_dachshund_map(_NOISE_PATH, grid, _summed_signal_to_noise(whole.survey, config, grid))
        print(f"wrote {_NOISE_PATH}: the same if the pixels were independent and very noisy")


def _solve(config: DachshundConfig, team: Team) -> mfinv.Posterior:
    survey = read_dachshund_pixels(config.pixel_data_path, config.num_pixels, team)
    n_sightlines, n_pixels = (round(team.sum(n)) for n in (survey.n_sightlines, survey.n_pixels))
    print(f"{n_pixels:,} pixels on {n_sightlines:,} sightlines", *survey.notes, sep="\n")
    prior = mfinv.SeparablePrior(
        sigma=math.sqrt(config.corr_var_s),
        along=mfinv.Gaussian(config.corr_l_para),
        across=mfinv.Gaussian(config.corr_l_perp),
    )
    if not config.solve_via_pcg:  # its direct solver is exact, whatever the pcg keys say
        return mfinv.invert(survey, mfinv.Linear(), prior, tol=1e-8, comm=team.comm)
    tol = min(max(config.pcg_tol, _TIGHTEST_TOL), _LOOSEST_TOL)
    return mfinv.invert(
        survey, mfinv.Linear(), prior, tol, max_iterations=config.pcg_max_iter, comm=team.comm
    )


def _summed_signal_to_noise(
    survey: mfinv.Survey, config: DachshundConfig, grid: mfinv.Grid
) -> Floats:
    """``Σ_p C(voxel, p)² / σ_p²``. The square of a Gaussian kernel is a narrower one."""
    from mfinv.inference import Mapper, Problem, Targets

    squared = mfinv.SeparablePrior(
        sigma=config.corr_var_s,
        along=mfinv.Gaussian(config.corr_l_para / math.sqrt(2)),
        across=mfinv.Gaussian(config.corr_l_perp / math.sqrt(2)),
    )
    problem = Problem(survey, mfinv.Linear(), squared, tol=1e-8)
    weights = problem.linearise().jacobian.rmatvec(survey.sigma**-2).reshape(problem.shape)
    return Mapper(problem).mean(weights, Targets(grid, None), "log_density").clip(0)
