"""What an output must hold for its run to be repeated."""

import argparse
import dataclasses
import hashlib
import json
import math
import shlex
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

from mfinv._support import counted, expanded
from mfinv.cli._config import Options, as_toml, checksums_as_toml
from mfinv.cli._flags import flag_of
from mfinv.errors import MfinvWarning
from mfinv.io.maps import Map, Setting
from mfinv.parallel import Team, in_parallel

_MOST_LISTED = 5
_OUTPUTS = "output", "save", "checkpoint", "picture"
# What the first release's maps say of their options. They did not keep their cuts.
_OLD_SETTINGS = """model kernel length length_along prior_sigma sigma_floor tol mean_flux amplitude
    alpha temperature beta noise_scale velocity power window growth_rate robust smoothing rng"""


@dataclass
class Origin:
    """A command as it was typed, its options with those of ``--config``, and the files it read."""

    words: list[str]
    options: Options
    expected: dict[str, str]  # checksums, by file
    opened: list[str] = field(default_factory=list)


def record_of(arguments: argparse.Namespace, prefix: str = "") -> dict[str, str]:
    """The ``command``, its ``options`` in TOML, and the checksums of its ``inputs`` in JSON.

    Call it once the inputs have been read. Under MPI every rank must call it.
    """
    origin: Origin = arguments.origin
    team: Team = arguments.team
    # An earlier run's output is opened too, if it lies among the data.
    written = [getattr(arguments, name, None) for name in _OUTPUTS]
    outputs = {expanded(path).resolve() for path in written if path}
    opened = {name for names in team.gather(origin.opened) for name in names}
    inputs = sorted(name for name in opened if expanded(name).resolve() not in outputs)
    own = inputs[team.rank :: team.size]
    sums = in_parallel(lambda index, _: (own[index], _sha256(own[index])), len(own), math.inf)
    checksums = dict(sorted(pair for pairs in team.gather(sums) for pair in pairs))
    changed = {name for name, _ in origin.expected.items() ^ checksums.items()}
    if origin.expected and changed:
        warnings.warn(
            "the inputs are not those whose checksums the configuration holds: they differ in "
            f"{counted(len(changed), 'file')}, such as {min(changed)}",
            MfinvWarning,
            stacklevel=1,
        )
    return {
        f"{prefix}command": shlex.join(["mfinv", *origin.words]),
        f"{prefix}options": as_toml(arguments.command, origin.options),
        f"{prefix}inputs": json.dumps(checksums),
    }


def recorded_in(map: Map, arguments: argparse.Namespace) -> Map:
    """A map with this command's record beside that of the one that made it."""
    record = record_of(arguments, f"{arguments.command}_")
    return dataclasses.replace(map, settings={**map.settings, **record})


def readable(settings: Mapping[str, Setting]) -> dict[str, str]:
    """A map's settings, with its record cut to a line each."""
    lines = {name: str(value) for name, value in settings.items() if not name.endswith("options")}
    for name in [name for name in lines if name.endswith("inputs")]:
        checksums = _checksums(lines[name])
        some = [f"{file} (sha256 {sum[:12]})" for file, sum in checksums.items()][:_MOST_LISTED]
        n_more = len(checksums) - len(some)
        lines[name] = ", ".join(some) + f" and {n_more:,} more" * bool(n_more)
    return lines


def toml_of(settings: Mapping[str, Setting], with_checksums: bool) -> str:
    """The configuration that repeats a recorded run; empty if no command made the map."""
    heading = "# To run this again, save it and give it as --config FILE, in the same folder.\n"
    if "options" in settings and "command" in settings:
        checksums = checksums_as_toml(_checksums(str(settings.get("inputs", "{}"))))
        return f"{heading}{settings['options']}" + f"\n{checksums}" * with_checksums
    if "input" not in settings:
        return ""
    given = {
        name: settings[name] for name in _OLD_SETTINGS.split() if settings.get(name) is not None
    }
    options = {
        flag_of(name).removeprefix("--"): value if isinstance(value, bool) else str(value)
        for name, value in given.items()
    }
    caveat = "# It did not record its cuts, voxels or layers: add those, and check the files.\n"
    return heading + caveat + as_toml("map", {"files": str(settings["input"]).split(), **options})


def _checksums(text: str) -> dict[str, str]:
    """The checksums in a setting; none if a program has used its name for something else."""
    try:
        return {str(file): str(sum) for file, sum in json.loads(text).items()}
    except (ValueError, AttributeError):
        return {}


def _sha256(path: str) -> str:
    with expanded(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
