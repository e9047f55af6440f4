"""Walk the parts of a FITS file, checking each one's claimed size against the file.

A delta file holds thousands of tiny tables, and astropy would spend most of its time on their
headers. So here a header is split once, a value is parsed only when it is asked for, and plain
data are viewed in place. Compressed images and ASCII tables are left to astropy.
"""

import functools
import io
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfinv.errors import InputError
from mfinv.io.formats._source import Source

_BLOCK = 2880
_MAX_HEADER = 1000 * _BLOCK

_UP_TO_END = re.compile(rb"(?:.{80})*?END {5}", re.DOTALL)
_CARD = re.compile(r"(.{8})(?:=(.{71})|.{72})", re.DOTALL)
_STRING = re.compile(r"\s*'((?:[^']|'')*)'")
# A count, P or Q if each cell points to an array of its own length, and a type.
_COLUMN_FORMAT = re.compile(r"(\d*)([PQ]?)([ABCDEIJKLMX]).*")
_COLUMN_TYPES = {
    "A": "S1", "L": "S1", "X": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8",
    "E": ">f4", "D": ">f8", "C": ">c8", "M": ">c16", "P": "(2,)>u4", "Q": "(2,)>u8",
}  # fmt: skip
_IMAGE_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_RECODING = re.compile(r"T(?:SCAL|ZERO|NULL|DIM)")
_KEYWORD = re.compile(r"(?:HIERARCH )?((?!COMMENT|HISTORY)[\w .-]+?) *=(.*)", re.DOTALL)
# These describe one part's own data, so no extension inherits them.
_NEVER_INHERITED = re.compile(r"BITPIX|NAXIS|[PG]COUNT|GROUPS|BSCALE|BZERO|BLANK|EXTNAME")

Array = NDArray[Any]


@dataclass
class Hdu:
    """One header and its data."""

    source: Source
    index: int
    header: str
    start: int  # of the data
    primary: "Hdu | None" = None  # for an extension

    def __post_init__(self) -> None:
        self._cards: dict[str, str] = dict(_CARD.findall(self.header))
        if self.primary and self.text("INHERIT") == "T":
            shared = self.primary._cards.items()
            self._cards = {k: v for k, v in shared if not _NEVER_INHERITED.match(k)} | self._cards

    def text(self, key: str) -> str:
        """A keyword's value as text, which is empty if the keyword is absent."""
        card = self._cards.get(key.ljust(8))
        return _value(card) if card else ""

    def number(self, key: str, default: float | None = None) -> float:
        """A keyword's value as a finite number."""
        text = self.text(key)
        if not text and default is not None:
            return default
        try:
            value = float(text.upper().replace("D", "E"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"{key} is {text!r}, not a number" if text else f"{key} is missing")
        return value

    def error(self, cause: str) -> InputError:
        """An error that names the file and this part of it."""
        return self.source.error(f"HDU {self.index}: {cause}")

    @property
    def name(self) -> str:
        """EXTNAME, in capitals."""
        return self.text("EXTNAME").upper()

    @functools.cached_property
    def keywords(self) -> dict[str, str]:
        """All that this header and the primary one say, with their whole text as COMMENTS."""
        shared = self.primary.keywords if self.primary else {}
        cards = [self.header[at : at + 80] for at in range(0, len(self.header), 80)]
        own = {found[1]: _value(found[2]) for found in map(_KEYWORD.match, cards) if found}
        return shared | own | {"COMMENTS": "\n".join([shared.get("COMMENTS", ""), *cards])}

    @property
    def is_table(self) -> bool:
        """Whether the data are columns. A tile-compressed image only looks so."""
        return self.text("XTENSION") in ("BINTABLE", "TABLE") and self.text("ZIMAGE") != "T"

    @property
    def is_image(self) -> bool:
        """Whether the data are an array with something in it."""
        is_array = self.text("XTENSION") in ("", "IMAGE", "IUEIMAGE") or self.text("ZIMAGE") == "T"
        is_notes = self.text("VOTMETA") == "T"  # TOPCAT's description of the table that follows
        return is_array and not is_notes and self.text("GROUPS") != "T" and self.n_bytes > 0

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes, in NumPy's order."""
        return tuple(self._count(f"NAXIS{axis}") for axis in range(self._count("NAXIS"), 0, -1))

    @functools.cached_property
    def n_bytes(self) -> int:
        """The size that the header claims for the data."""
        bits = int(self.number("BITPIX"))
        if bits not in _IMAGE_TYPES:
            raise self.error(f"BITPIX is {bits}, which FITS does not allow")
        axes = self.shape[:-1] if self.text("GROUPS") == "T" else self.shape  # its NAXIS1 is 0
        n_items = math.prod(axes) + self._count("PCOUNT", 0) if self.shape else 0
        return abs(bits) // 8 * n_items * (self._count("GCOUNT", 1) or 1)

    @functools.cached_property
    def labels(self) -> list[str]:
        """The names of a table's columns."""
        n_columns = self._count("TFIELDS")
        if n_columns > 999:
            raise self.error(f"TFIELDS is {n_columns}, and FITS allows 999")
        return [self.text(f"TTYPE{i}") for i in range(1, n_columns + 1)]

    def image(self) -> Array:
        """The data of an image: unless it is scaled, in the file's own type and byte order."""
        if self.text("ZIMAGE") == "T":
            axes = range(1, self._count("ZNAXIS") + 1)
            size = 8.0 * math.prod(self._count(f"ZNAXIS{axis}") for axis in axes)
            self.source.require_expansion(size, f"HDU {self.index}")
            return self._through_astropy()[0]
        dtype = _IMAGE_TYPES[int(self.number("BITPIX"))]
        flat = np.frombuffer(self.source.content, dtype, math.prod(self.shape), self.start)
        return self._decoded(flat.reshape(self.shape), "BSCALE", "BZERO", "BLANK")

    def columns(self, indices: Sequence[int] | None = None) -> list[Array]:
        """The data of a table, in the order of :attr:`labels`, or only some of its columns."""
        if indices is None:
            indices = range(len(self.labels))
        if self.text("XTENSION") != "BINTABLE":
            decoded = self._through_astropy()
            return [decoded[index] for index in indices]
        texts = tuple(self.text(f"TFORM{i + 1}") for i in range(len(self.labels)))
        try:
            row, formats = _row_layout(texts)
        except (TypeError, ValueError):
            raise self.error(f"FITS has no columns of formats {', '.join(texts):.200}") from None
        if self.shape[1:] != (row.itemsize,):
            raise self.error(f"its columns take {row.itemsize} bytes a row, unlike NAXIS1")
        if not indices:
            return []
        rows = np.frombuffer(self.source.content, row, self.shape[0], self.start)
        is_recoded = bool(_RECODING.search(self.header))
        columns = []
        for index in indices:
            count, pointer, code = formats[index]
            values = rows[f"f{index}"]
            if pointer:
                values = self._from_heap(values, code, index + 1)
            elif code == "L":
                values = values == b"T"
            elif code == "X":
                values = np.unpackbits(values.reshape(len(rows), -1), axis=1, count=count) > 0
            elif is_recoded:
                values = self._decoded_column(values, index + 1)
            columns.append(values)
        return columns

    def columns_by_name(self, *names: str) -> dict[str, Array]:
        """A table's columns by their names in capitals: all, or those of ``names`` that it has."""
        labels = [label.upper() for label in self.labels]
        wanted = {label: i for i, label in enumerate(labels) if not names or label in names}
        return dict(zip(wanted, self.columns(list(wanted.values())), strict=True))

    def _from_heap(self, pointers: Array, code: str, n: int) -> Array:
        """The cells of column ``n``, which vary in length and lie after the table's rows."""
        start = self.start + self._count("THEAP", math.prod(self.shape))
        heap = memoryview(self.source.content)[start : self.start + self.n_bytes]
        cells = np.empty(len(pointers), dtype=object)
        for row, (length, offset) in enumerate(pointers.tolist()):
            try:
                values = np.frombuffer(heap, _COLUMN_TYPES[code], length, offset if length else 0)
            except (ValueError, OverflowError):
                raise self.error(f"row {row + 1} of column {n} points outside the file") from None
            if code == "A":
                cells[row] = values.tobytes().rstrip(b"\0")
            else:
                cells[row] = values == b"T" if code == "L" else self._decoded_column(values, n)
        return cells

    def _decoded_column(self, stored: Array, n: int) -> Array:
        axes = [int(length) for length in re.findall(r"\d+", self.text(f"TDIM{n}"))]
        if stored.ndim == 2 and math.prod(axes) == stored.shape[1]:
            stored = stored.reshape(len(stored), *reversed(axes))
        return self._decoded(stored, f"TSCAL{n}", f"TZERO{n}", f"TNULL{n}")

    def _decoded(self, stored: Array, scale_key: str, zero_key: str, null_key: str) -> Array:
        """Physical values. The null applies to the stored integers, before they are scaled."""
        if stored.dtype.kind not in "iuf":
            return stored
        scale, zero = self.number(scale_key, 1), self.number(zero_key, 0)
        values = stored
        if stored.dtype.kind == "i" and (scale, zero) == (1, 2 ** (8 * stored.itemsize - 1)):
            # This is how FITS stores unsigned integers. As floats, identifiers would be rounded.
            values = stored.astype(f"u{stored.itemsize}")
            values += values.dtype.type(zero)
        elif (scale, zero) != (1, 0):
            values = stored.astype(np.float64) * scale + zero
        if stored.dtype.kind == "f" or not self.text(null_key):
            return values
        return np.ma.masked_array(values, stored == self.number(null_key))

    def _count(self, key: str, default: int | None = None) -> int:
        value = self.number(key, default)
        if value < 0 or value % 1:
            raise self.error(f"{key} is {value:g}, not a count")
        return int(value)

    def _through_astropy(self) -> list[Array]:
        from astropy.io import fits
        from astropy.table import Table

        content = self.source.content
        file = io.BytesIO(content) if isinstance(content, bytes) else self.source.path
        try:
            with warnings.catch_warnings(action="ignore"), fits.open(file) as hdus:
                if self.is_table:
                    return [column.data for column in Table.read(hdus[self.index]).itercols()]
                return [np.array(hdus[self.index].data)]
        except Exception as error:  # astropy raises many kinds on a damaged file
            raise self.error(
                f"its data cannot be decoded ({' '.join(str(error).split()):.200})"
            ) from None


def read_hdus(source: Source) -> list[Hdu]:
    """Every part of a FITS file. No data are touched."""
    content, hdus, start = source.content, list[Hdu](), 0
    # The standard allows padding after the last part, but not the stump of another.
    while content[start : start + 8].strip(b"\0 \n"):
        header = _UP_TO_END.match(content, start, start + _MAX_HEADER)
        if header is None:
            raise source.error(f"HDU {len(hdus)}: truncated or damaged: its header has no END")
        primary = hdus[0] if hdus else None
        hdu = Hdu(source, len(hdus), header[0].decode("latin-1"), padded(header.end()), primary)
        if hdu.start + hdu.n_bytes > len(content):
            raise hdu.error(
                f"truncated: its header claims {hdu.n_bytes:,} bytes of data, "
                f"but {max(len(content) - hdu.start, 0):,} follow"
            )
        hdus.append(hdu)
        start = padded(hdu.start + hdu.n_bytes)
    return hdus


def padded(n_bytes: int) -> int:
    """Round up to a whole number of FITS blocks."""
    return n_bytes + -n_bytes % _BLOCK


@functools.lru_cache(maxsize=4096)  # the tables and files of an archive repeat most of their cards
def _value(card: str) -> str:
    """The value in what follows a card's equals sign."""
    quoted = _STRING.match(card)
    return (quoted[1].replace("''", "'") if quoted else card.partition("/")[0]).strip()


@functools.lru_cache(maxsize=64)
def _row_layout(texts: tuple[str, ...]) -> tuple[np.dtype[np.void], list[tuple[int, str, str]]]:
    """The type of a binary table's row, and the three parts of each column's format."""
    fields, formats = [], []
    for text in texts:
        parts = _COLUMN_FORMAT.fullmatch(text)
        if parts is None:
            raise ValueError(text)
        count, pointer, code = int(parts[1] or 1), parts[2], parts[3]
        formats.append((count, pointer, code))
        n_items = math.ceil(count / 8) if code == "X" else count
        if pointer:
            fields.append(_COLUMN_TYPES[pointer])
        elif code == "A":
            fields.append(f"S{count}")
        else:
            fields.append(("" if n_items == 1 else f"({n_items},)") + _COLUMN_TYPES[code])
    return np.dtype([("", field) for field in fields]), formats
