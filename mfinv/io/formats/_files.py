"""The files that a path, a folder, a glob or a list of them stands for."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from mfinv._support import PathLike, expanded
from mfinv.errors import InputError

# Passed over in a folder without being opened.
_NEVER_DATA = (".cfg", ".ini", ".json", ".log", ".md", ".npy", ".pdf", ".png", ".py", ".sh", ".svg")
# Hidden files, and the locks, backups and autosaves of editors and file browsers.
_LITTER = re.compile(r"(?i)(\.|~\$).*|.*(~|\.bak|\.swp|\.tmp|\.lock)|#.*#|thumbs\.db")


def find_files(paths: PathLike | Iterable[PathLike], deep: bool = False) -> dict[Path, bool]:
    """Each file once, and whether it was only found in a folder rather than asked for.

    If ``deep``, subfolders are searched too.
    """
    files: dict[Path, tuple[Path, bool]] = {}  # by real path, so that a link is no second file
    if isinstance(paths, str) or not isinstance(paths, Iterable):
        paths = [paths]
    for given in paths:
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"a file's name must be text or a path, not {given!r:.60}")
        for path in _matches(given):
            in_folder = path.is_dir()
            for file in _contents(path, deep) if in_folder else [path]:
                files.setdefault(file.resolve(), (file, in_folder))
    return dict(files.values())


def _matches(given: PathLike) -> list[Path]:
    path = expanded(given)
    if not os.fspath(given):
        raise InputError("a file's name is empty")
    if path.exists():
        return [path]
    # Path.glob takes no absolute pattern.
    matches = map(Path, sorted(glob.glob(str(path), recursive=True)))  # noqa: PTH207
    if wanted := [match for match in matches if not _LITTER.fullmatch(match.name)]:
        return wanted
    raise InputError(f"{given}: no such file or folder, and no file matches it as a pattern")


def _contents(folder: Path, deep: bool) -> list[Path]:
    if (folder / "Delta").is_dir() and not deep:  # picca's output, whose other folder holds logs
        folder /= "Delta"
    files = [
        path
        for path in sorted(_below(folder, set()) if deep else folder.iterdir())
        if not (path.is_dir() or path.name.startswith("README") or _LITTER.fullmatch(path.name))
        and path.suffix.lower() not in _NEVER_DATA
    ]
    if not files:
        hint = "" if deep else "; its subfolders are not searched without the option 'quasars'"
        raise InputError(f"{folder}: no data file in this folder{hint}")
    return files


def _below(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Archives link their folders together, so links are followed, but not in circles."""
    seen.add(folder.resolve())
    for path in folder.iterdir():
        if not path.is_dir():
            yield path
        elif not _LITTER.fullmatch(path.name) and path.resolve() not in seen:
            yield from _below(path, seen)
