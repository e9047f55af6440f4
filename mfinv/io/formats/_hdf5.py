"""Tables in HDF5: one dataset of records, or a group with a dataset for each column."""

import contextlib
import functools
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfinv._support import HELD_OPEN, is_held_open
from mfinv.errors import InputError
from mfinv.io.formats._roles import role_of
from mfinv.io.formats._source import Source, UnrecognisedFile
from mfinv.io.formats._table import Column, Table, as_text


@contextlib.contextmanager
def open_hdf5(source: Source) -> Iterator[Any]:
    """Open a file with h5py, and name it in whatever goes wrong."""
    import h5py

    was_gzipped = isinstance(source.content, bytes)
    try:
        with h5py.File(io.BytesIO(source.content) if was_gzipped else source.path, "r") as file:
            yield file
    except InputError:
        raise
    except Exception as error:  # h5py raises many kinds on a damaged file
        raise source.error(_cause(error)) from None


def _cause(error: Exception) -> str:
    """Why h5py could not read a file."""
    if is_held_open(error):
        return HELD_OPEN
    if "unable to lock" in str(error).lower():
        return "its disk cannot lock files; set HDF5_USE_FILE_LOCKING=FALSE"
    return f"truncated or damaged HDF5: {error}"


def read_dataset(source: Source, path: str, field: str | None = None) -> NDArray[Any]:
    """A dataset's values, once its claimed size has been checked against the file."""
    with open_hdf5(source) as file:
        dataset = file[path]
        if dataset.is_virtual or dataset.external:
            raise source.error(f"{path} keeps its data in other files, which are not followed")
        source.require_expansion(float(dataset.size) * dataset.dtype.itemsize, path)
        return np.asarray(dataset[() if field is None else field])


def read_hdf5_table(source: Source) -> Table:
    """The one table in the file that has known column names."""
    import h5py

    tables: dict[str, list[Column]] = {}

    def visit(path: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape:
            return
        group, _, label = path.rpartition("/")
        load = functools.partial(read_dataset, source, path)
        names = item.dtype.names
        if names:
            units = _astropy_units(source, f"{path}.__table_column_meta__", item.file)
            tables[path] = [
                Column(name, functools.partial(_masked, load, name, names), units.get(name, ""))
                for name in names
                if not name.endswith(".mask")
            ]
        else:
            unit = item.attrs.get("unit", item.attrs.get("units", ""))
            tables.setdefault(group or "/", []).append(Column(label, load, as_text(unit)))

    with open_hdf5(source) as file:
        if str(file.attrs.get("format", "")).startswith("mfinv"):
            raise UnrecognisedFile(f"{source.name}: it is an {file.attrs['format']}, not data")
        file.visititems(visit)
        known = [
            p for p, columns in tables.items() if sum(bool(role_of(c.label)) for c in columns) > 1
        ]
        if len(known) > 1:
            raise source.error(
                f"it holds several tables ({', '.join(known):.200}); keep one a file"
            )
        if not tables:
            raise UnrecognisedFile(f"{source.name}: it holds no table")
        path = (known or list(tables))[0]
        return Table(source.name, tables[path], meta={**file.attrs, **file[path].attrs})


def _masked(load: Any, name: str, names: tuple[str, ...]) -> NDArray[Any]:
    """One field of a dataset of records. Astropy keeps its mask in a second field."""
    mask = load(f"{name}.mask") if f"{name}.mask" in names else False
    return np.ma.masked_array(load(name), mask)


def _astropy_units(source: Source, path: str, file: Any) -> dict[str, str]:
    """Astropy keeps a table's units in a second dataset, as lines of YAML."""
    if path not in file:
        return {}
    from astropy.table import meta

    lines = [as_text(line) for line in read_dataset(source, path)]
    try:
        described = meta.get_header_from_yaml(lines)["datatype"]
    except meta.YamlParseError:
        raise source.error(f"{path}, which holds the units, is damaged") from None
    return {column["name"]: str(column.get("unit", "")) for column in described}
