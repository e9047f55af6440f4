"""Skewers through a simulation whose temperature is known, to calibrate temperatures on."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mfinv._support import PathLike, finite_floats, positive
from mfinv.errors import InputError
from mfinv.io.formats import Source, open_hdf5, open_source, read_dataset

if TYPE_CHECKING:  # these are slow to load, so each function imports what it runs
    from mfinv.analysis.eos import Skewers

_NAMES = ("tau", "kms_per_cell", "mean_temperature", "beta", "amplitude", "density", "temperature")
_FITTED_DENSITIES = np.geomspace(0.5, 5, 7)  # edges of bins, from the mean density to the pivot
_FEWEST_CELLS = 10  # in a bin
_HYDROGEN_AT_CRITICAL = 0.76 * 1.1224e-5  # atoms in a cm³ of baryons at the critical density, / h²
_CM_PER_KPC = 3.0857e21


def read_skewers(
    path: PathLike, *, mean_temperature: float | None = None, beta: float | None = None
) -> Skewers:
    """Read a simulation's skewers, for :func:`mfinv.fit_equation_of_state` to calibrate on.

    Parameters
    ----------
    path : path-like
        A file that fake_spectra saved, or a NumPy ``.npz`` or HDF5 file that holds ``tau``,
        ``kms_per_cell`` and perhaps ``amplitude``, as :class:`Skewers` describes them.
    mean_temperature, beta : float, optional
        The gas's T̄ in K, and its β. By default they are the file's, under these names. If it has
        neither, they are fitted to its cells' ``density`` (ρ/ρ̄) and ``temperature`` (K).
    """
    from mfinv.analysis.eos import Skewers

    source = open_source(path)
    if source.content[:4] == b"PK\x03\x04":
        found = _read_npz(source)
    elif source.content[:4] == b"\x89HDF":
        found = _read_hdf5(source)
    else:
        raise source.error("skewers must be in a NumPy .npz file or in HDF5")
    given = {"mean_temperature": mean_temperature, "beta": beta}
    found |= {name: value for name, value in given.items() if value is not None}
    try:
        for name in ("tau", "kms_per_cell"):
            if name not in found:
                raise InputError(f"it has no {name}")
        if not found.keys() >= given.keys():
            found = _equation_of_state(found) | found
        return Skewers(**{name: found[name] for name in _NAMES[:5] if name in found})
    except InputError as error:
        raise source.error(str(error)) from None


def _read_npz(source: Source) -> dict[str, Any]:
    try:
        with np.load(io.BytesIO(source.content), allow_pickle=False) as file:
            source.require_expansion(sum(part.file_size for part in file.zip.infolist()), "it")
            return {name: file[name] for name in _NAMES if name in file}
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy raise many kinds on a damaged file
        raise source.error(f"it is not a readable .npz file: {error}") from None


def _read_hdf5(source: Source) -> dict[str, Any]:
    with open_hdf5(source) as file:
        if "Header" in file and "spectra/cofm" in file:
            return _read_fake_spectra(source, file)
        attributes = {name: file.attrs[name] for name in _NAMES if name in file.attrs}
        return attributes | {name: read_dataset(source, name) for name in _NAMES if name in file}


def _read_fake_spectra(source: Source, file: Any) -> dict[str, Any]:
    """Its lengths are comoving h⁻¹ kpc, and its densities are physical, in atoms and cm."""
    header = file["Header"].attrs

    def stated(name: str) -> float:
        return positive(header.get(name), f"{source.name}: {name} in the Header")

    if "tau/H/1/1215" not in file:
        raise source.error("it has no tau/H/1/1215: call get_tau('H', 1, 1215) before saving")
    found = {name: header[name] for name in _NAMES if name in header}
    found["tau"] = read_dataset(source, "tau/H/1/1215")
    expansion = 1 + stated("redshift")
    cell = stated("box") / found["tau"].shape[-1] / stated("hubble") / expansion  # physical kpc
    if "Hz" in header:
        hubble = stated("Hz")
    else:  # older files
        rate = math.sqrt(stated("omegam") * expansion**3 + stated("omegal"))
        hubble = 100 * stated("hubble") * rate
    found["kms_per_cell"] = hubble * cell / 1000

    # Temperature and density must be weighted alike: by the neutral hydrogen, or by all of it.
    densities = ((-1, "colden", cell * _CM_PER_KPC), (1, "density_weight_density", 1))
    for ion, group, length in densities:
        if f"temperature/H/{ion}" in file and f"{group}/H/{ion}" in file:
            mean = _HYDROGEN_AT_CRITICAL * stated("omegab") * stated("hubble") ** 2 * expansion**3
            found["density"] = read_dataset(source, f"{group}/H/{ion}") / length / mean
            found["temperature"] = read_dataset(source, f"temperature/H/{ion}")
    if "density" not in found:
        found["advice"] = "; call get_temp('H', 1) and get_dens_weighted_density('H', 1), and save"
    return found


def _equation_of_state(found: Mapping[str, Any]) -> dict[str, float]:
    """The power law through the median temperature at each density, which ignores shocked gas."""
    if "density" not in found or "temperature" not in found:
        raise InputError(
            "it gives neither mean_temperature and beta, nor density and temperature"
            + found.get("advice", "")
        )
    density = finite_floats(found["density"], "density")
    temperature = finite_floats(found["temperature"], "temperature")
    if density.shape != temperature.shape:
        raise InputError(f"density has shape {density.shape}, but temperature {temperature.shape}")
    bins = np.where(temperature > 0, np.digitize(density, _FITTED_DENSITIES), 0)
    medians = []
    for index in range(1, len(_FITTED_DENSITIES)):
        cells = bins == index
        if cells.sum() >= _FEWEST_CELLS:
            medians.append([np.median(density[cells]), np.median(temperature[cells])])
    if len(medians) < 3:
        raise InputError("too few cells have a density of 0.5 to 5, in units of the mean")
    log_density, log_temperature = np.log(medians).T
    slope, intercept = np.polyfit(log_density, log_temperature, 1)
    return {"mean_temperature": math.exp(intercept), "beta": slope / 2}
