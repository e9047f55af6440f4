"""Maps in HDF5: a dataset for each layer and for each axis."""

from mfinv._support import PathLike, atomic_hdf5
from mfinv.io.formats import Source, open_hdf5, read_dataset
from mfinv.io.maps._map import Map
from mfinv.io.maps._map_record import FORMAT_VERSION, Record, map_of, record_of

MAP_FORMAT = "mfinv map"


def write_hdf5_map(path: PathLike, map: Map) -> None:
    """Write a map, slab by slab."""
    record = record_of(map)
    with atomic_hdf5(path) as file:
        file.attrs.update(
            format=MAP_FORMAT, format_version=FORMAT_VERSION, description=record.description
        )
        for name, array in record.arrays.items():
            file[name] = array
        layers = file.create_group("layers")
        for name in map.layers:
            for planes, slab in map.slabs(name, axis=0):
                dataset = layers.require_dataset(name, (*slab.shape[:-3], *map.grid.shape), "f8")
                dataset[..., planes, :, :] = slab
                file.flush()  # so that a full disk stops the work now


def read_hdf5_map(source: Source) -> Map:
    """Read what :func:`write_hdf5_map` wrote."""
    with open_hdf5(source) as file:
        description = file.attrs["description"]
        arrays = {name: read_dataset(source, name) for name in file if name != "layers"}
    record = Record(description, arrays)
    return map_of(source, record, lambda name: read_dataset(source, f"layers/{name}"))
