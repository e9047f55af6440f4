"""Find files, open them within the size limits, and tell what kind each is."""

import codecs
import functools
import glob
import gzip
import mmap
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mfinv._support import PathLike, as_input, expanded, require_memory
from mfinv.errors import InputError, TooLargeError

# Passed over in a folder without being opened.
_NEVER_DATA = (".cfg", ".ini", ".json", ".log", ".md", ".npy", ".pdf", ".png", ".py", ".sh", ".svg")
# Hidden files, and the locks, backups and autosaves of editors and file browsers.
_LITTER = re.compile(r"(?i)(\.|~\$).*|.*(~|\.bak|\.swp|\.tmp|\.lock)|#.*#|thumbs\.db")

# Compressed data may expand to whichever is more. Real spectra and deltas expand 2 to 20 times.
_MAX_EXPANSION = 100
_ALWAYS_EXPANDED = 128_000_000

Kind = Literal["fits", "hdf5", "ecsv", "text", "binary"]

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_KINDS = {
    b"\x93NUMPY": "a NumPy array, which has no column names; see Survey.from_arrays",
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0\xa1\xb1": "a spreadsheet; save it as CSV",
    b"\x89PNG\r\n": "a picture",
    b"%PDF-": "a PDF document",
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ\x00": "compressed with xz; unpack it, or use gzip",
}
_CONTROL_CHARACTERS = frozenset(map(chr, range(32))) - frozenset("\t\n\r\f\x1a")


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
    wanted = [match for match in matches if not _LITTER.fullmatch(match.name)]
    if wanted:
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


class UnrecognisedFile(InputError):
    """A file of another kind than was wanted, as opposed to a damaged one of the right kind."""


@dataclass(frozen=True)
class Source:
    """A file's content, and the name to call it by in messages."""

    name: str
    path: Path
    content: bytes | mmap.mmap

    @functools.cached_property
    def kind(self) -> Kind:
        """What the first bytes say the file is. Its name plays no part."""
        head = self.content[:4096]
        if head.startswith(b"SIMPLE  ="):
            return "fits"
        if head.startswith(b"\x89HDF\r\n\x1a\n"):
            return "hdf5"
        for signature, what in _OTHER_KINDS.items():
            if head.startswith(signature):
                raise UnrecognisedFile(f"{self.name}: it is {what}")
        text = head.decode(self._encoding, errors="replace")
        # Numbers can begin with the bytes of a byte-order mark, but do not then decode to ASCII.
        is_mostly_ascii = 2 * len(text.encode("ascii", errors="ignore")) >= len(text)
        is_wide = self._encoding != "utf-8-sig"
        if not _CONTROL_CHARACTERS.isdisjoint(text) or (is_wide and not is_mostly_ascii):
            return "binary"
        return "ecsv" if text.startswith("# %ECSV") else "text"

    def text(self) -> str:
        """The content decoded, with Unix line ends."""
        require_memory(15.0 * len(self.content), self.name, "store the table as FITS or HDF5")
        raw = self.content[:]
        try:
            text = raw.decode(self._encoding)
        except UnicodeDecodeError as error:
            if self._encoding != "utf-8-sig":
                raise self.error(f"byte {error.start:,}: the UTF-16 or -32 text is cut") from None
            # Numbers and column names are ASCII, which every legacy code page shares.
            text = raw.decode("cp1252", errors="replace")
        return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")

    @property
    def is_in_code_page(self) -> bool:
        """Whether :meth:`text` has to guess what any letters beyond ASCII are."""
        try:
            self.content[:].decode(self._encoding)
        except UnicodeDecodeError:
            return True
        return False

    def float_type(self, start: int = 0) -> np.dtype[Any]:
        """Whether bare numbers from ``start`` on are float32 or float64, which no size can tell.

        The low four bytes of a float64 are random bits, and as a float32 they would have any size.
        If they are of an everyday size, they are numbers in their own right.
        """
        words = np.frombuffer(self.content, "<u4", (len(self.content) - start) // 4, start)[::2]
        words = words[:: 5 * (len(words) // 12_500) + 1]  # some from each column of a pixel file
        # A float64 that is round, or was once a float32, ends in 29 zeros.
        sizes = np.abs(np.unique(words[words % (1 << 29) > 0]).view("<f4"))
        with np.errstate(invalid="ignore"):
            is_everyday = len(sizes) >= 8 and np.mean((sizes > 1e-7) & (sizes < 1e7)) > 0.9
            is_never_huge = len(sizes) >= 100 and (sizes < 1e7).all()  # a map has tiny values too
        return np.dtype("<f4" if is_everyday or is_never_huge else "<f8")

    def error(self, cause: str) -> InputError:
        """An error that names this file."""
        return InputError(f"{self.name}: {cause}")

    def require_expansion(self, n_bytes: float, what: str) -> None:
        """Refuse compressed data that claims to be far larger than the file that holds it."""
        _require_expansion(self.name, n_bytes, self.path.stat().st_size, what)

    @functools.cached_property
    def _encoding(self) -> str:
        head = self.content[:512]
        for mark, encoding in _BYTE_ORDER_MARKS.items():
            if head.startswith(mark):
                return encoding
        # Without a mark, UTF-16 shows by the zero in every other byte of ASCII text.
        half = len(head) // 2
        for high, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
            if head[high::2].count(0) > 0.9 * half and 0 not in head[1 - high :: 2]:
                return encoding
        return "utf-8-sig"


def open_source(path: PathLike) -> Source:
    """Open a file. A plain one is mapped, so that only the parts in use take memory."""
    file = as_input(path)
    if not file.is_file():
        cause = "it is a folder or a device, not a file" if file.exists() else "no such file"
        raise InputError(f"{path}: {cause}")
    size = file.stat().st_size
    content: bytes | mmap.mmap = b""
    with file.open("rb") as stream:
        if stream.read(3) == b"\x1f\x8b\x08":
            content = _decompress(file, str(path), size)
        elif size:
            content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    if not len(content):
        raise InputError(f"{path}: the file is empty")
    return Source(str(path), file, content)


def _decompress(file: Path, name: str, size: int) -> bytes:
    chunks, n_bytes = [], 0
    try:
        with gzip.open(file) as stream:
            while chunk := stream.read(1 << 23):
                chunks.append(chunk)
                n_bytes += len(chunk)
                _require_expansion(name, n_bytes, size, "its content")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{name}: the gzip data are truncated or damaged ({error})") from None
    return b"".join(chunks)


def _require_expansion(name: str, n_bytes: float, size: int, what: str) -> None:
    limit = max(_ALWAYS_EXPANDED, _MAX_EXPANSION * size)
    if n_bytes > limit:
        raise TooLargeError(
            f"{name}: {what} is too large: it expands past {limit / 1e6:,.0f} MB, the limit for "
            f"a file of {size:,} bytes; if it is genuine, store it uncompressed"
        )
    require_memory(2.0 * n_bytes, f"{name}: {what}", "split it into smaller files")
