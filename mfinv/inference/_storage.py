"""Posteriors in HDF5 files.

A file is a tree of mfinv's own dataclasses, each a group named after its fields. Only classes that
are marked as storable are ever rebuilt, so opening a file runs no code from it.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np

from mfinv._support import (
    HELD_OPEN,
    STORABLE,
    PathLike,
    atomic_hdf5,
    expanded,
    is_held_open,
    reading_hdf5,
    require_memory,
)
from mfinv._version import __version__
from mfinv.errors import InputError, MfinvWarning
from mfinv.inference._gauss_newton import Fit
from mfinv.inference._objective import Objective
from mfinv.inference._problem import Problem
from mfinv.sky import SkyFrame  # noqa: F401  (a class becomes storable when it is imported)

# Version 2 adds the noise, the survey's continuum and resolution, and more settings. Version 3, and
# an ensemble's version 2, add the methods that were chosen, tracers and the sources' redshifts.
# Each has a default, so earlier versions read as they are.
FORMAT, FORMAT_VERSION = "mfinv posterior", 3
ENSEMBLE_FORMAT = "mfinv ensemble"
_VERSIONS = {FORMAT: FORMAT_VERSION, ENSEMBLE_FORMAT: 2}
_PARTS = ("model", "prior", "noise")


class _UsersOwnError(Exception):
    """A part of a model, prior or noise that is code, which no file holds."""


def save(problem: Problem, fit: Any, path: PathLike, kind: str = FORMAT) -> None:
    """Write a posterior or an ensemble, whole or not at all."""
    with atomic_hdf5(path) as file:
        file.attrs.update(format=kind, format_version=_VERSIONS[kind], mfinv_version=__version__)
        write_tree(file, "survey", problem.spectra)
        write_tree(file, "tracers", problem.tracers)
        write_tree(file, "settings", problem.settings.without_code())
        write_tree(file, "fit", fit)
        write_tree(file, "nodes", problem.lattice.z)
        for name in _PARTS:
            missing = write_tree(file, name, getattr(problem, name))
            if missing:
                warnings.warn(
                    f"{path} cannot hold the code of {missing[0]}: open it with "
                    f"mfinv.load(path, {name}=...)",
                    MfinvWarning,
                    stacklevel=3,
                )


def read(path: PathLike, given: dict[str, Any]) -> tuple[Problem, Any, str]:
    """What :func:`save` was given, with the ``given`` parts in place of those that were code."""
    path = expanded(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    path.open("rb").close()  # a file that may not be read is not a damaged one
    try:
        with reading_hdf5(path) as file:
            kind = _checked_format(file)
            survey, settings, fit, nodes = (
                read_tree(file[name]) for name in ("survey", "settings", "fit", "nodes")
            )
            parts = {name: _part(file, name, given[name]) for name in _PARTS}
            tracers = read_tree(file["tracers"]) if "tracers" in file else None
        problem = Problem(survey, nodes=nodes, tracers=tracers, **parts, **vars(settings))
        if isinstance(fit, Fit):
            _check_consistent(problem, fit)
            if any(part is not None for part in given.values()):
                _check_reproduced(problem, fit)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except (OSError, KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        if is_held_open(error):
            raise InputError(f"{path}: {HELD_OPEN}") from None
        raise InputError(f"{path} is not a whole mfinv posterior: {error}") from None
    return problem, fit, kind


def _checked_format(file: Any) -> str:
    kind = str(file.attrs.get("format"))
    if kind not in _VERSIONS:
        raise InputError("this HDF5 file was not written by Posterior.save")
    version = file.attrs["format_version"]
    if version > _VERSIONS[kind]:
        raise InputError(f"its format, {version}, is newer than this mfinv reads: upgrade mfinv")
    return kind


def _check_consistent(problem: Problem, fit: Fit) -> None:
    survey = problem.survey
    lengths = {len(a) for a in (survey.z, survey.values, survey.sigma, fit.prediction)}
    if lengths != {survey.offsets[-1]} or fit.dual.shape != problem.shape:
        raise InputError("its arrays disagree in size, with one another or with the model")


def _check_reproduced(problem: Problem, fit: Fit) -> None:
    prediction = problem.forward(problem.deviation(fit.dual)).prediction
    if np.abs(prediction - fit.prediction).max() > 1e-6 * np.abs(fit.prediction).max():
        raise InputError("the model or prior given is not the one that it was fitted with")
    if fit.shared_noise is not None and problem.survey.sigma.all():
        residual = problem.survey.values - prediction
        own = Objective(problem, prediction).likelihood.misfit(residual).own
        shared = 0 if own is None else residual - own
        if np.linalg.norm(shared - fit.shared_noise) > 0.02 * np.linalg.norm(fit.shared_noise):
            raise InputError("the noise given is not the one that it was fitted with")


def _part(file: Any, name: str, given: Any) -> Any:
    """The stored model, prior or noise, or the user's if the stored one is incomplete."""
    try:
        stored = read_tree(file[name]) if name in file or name != "noise" else None
    except _UsersOwnError as error:
        if given is None:
            raise InputError(f"its {name} uses {error}: pass it to load as {name}=...") from None
        return given
    if given is not None:
        raise InputError(f"it holds its own {name}; a different one needs a new inversion")
    return stored


def write_tree(parent: Any, name: str, value: Any) -> list[str]:
    """Store a value, and return descriptions of the parts that are the user's code."""
    if isinstance(value, str):
        # As bytes, because HDF5's strings cannot hold every character that a file name can.
        encoded = value.encode("utf-8", "surrogateescape")
        parent.create_dataset(name, data=np.frombuffer(encoded, np.uint8)).attrs["type"] = "text"
        return []
    if isinstance(value, np.ndarray | np.generic | bool | int | float):
        parent.create_dataset(name, data=value, fletcher32=np.size(value) > 1)
        return []
    group = parent.create_group(name)
    kind = type(value).__name__
    if value is None:
        group.attrs["type"] = "None"
        members = {}
    elif isinstance(value, tuple):
        group.attrs["type"] = "tuple"
        members = {str(i): item for i, item in enumerate(value)}
    elif type(value) is STORABLE.get(kind):
        group.attrs["type"] = kind
        members = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
    else:
        description = f"your own {getattr(value, '__name__', kind)}"
        group.attrs.update(type="code", description=description)
        return [description]
    return [part for key, member in members.items() for part in write_tree(group, key, member)]


def read_tree(node: Any) -> Any:
    """The value that :func:`write_tree` stored."""
    kind = node.attrs.get("type")
    if hasattr(node, "dtype"):
        if node.dtype.kind not in "biuf":
            raise TypeError(f"{node.name} is not numeric")
        require_memory(node.nbytes, node.name, "open it on a larger machine")
        if kind == "text":
            return node[()].tobytes().decode("utf-8", "surrogateescape")
        return node[()] if node.shape else node[()].item()
    if kind == "None":
        return None
    if kind == "tuple":
        return tuple(read_tree(node[str(i)]) for i in range(len(node)))
    if kind == "code":
        raise _UsersOwnError(node.attrs["description"])
    return STORABLE[kind](**{key: read_tree(member) for key, member in node.items()})
