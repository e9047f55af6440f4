"""The noiseless sightlines that fake_spectra (Bird 2017) draws through a simulation."""

import numpy as np

from mfinv._support import positive
from mfinv.io.formats import Log, Source, open_hdf5, read_dataset
from mfinv.io.surveys._pixels import NOISELESS, Pixels

_LYMAN_ALPHA = "tau/H/1/1215"
_KPC = 1e-3  # its lengths are comoving h⁻¹ kpc


def is_fake_spectra(source: Source) -> bool:
    """Whether an HDF5 file is one that fake_spectra saved."""
    with open_hdf5(source) as file:
        return "Header" in file and "spectra/cofm" in file


def read_fake_spectra(source: Source, log: Log) -> Pixels:
    """The flux along the sightlines that follow the commonest axis of the box."""
    with open_hdf5(source) as file:
        header, has_depth = dict(file["Header"].attrs), _LYMAN_ALPHA in file
    if not has_depth:
        raise source.error(f"it has no {_LYMAN_ALPHA}: call get_tau('H', 1, 1215) before saving")
    depth, start, axes = (
        read_dataset(source, path) for path in (_LYMAN_ALPHA, "spectra/cofm", "spectra/axis")
    )
    n_lines = len(depth) if depth.ndim == 2 else 0
    is_whole = depth.size and start.shape == (n_lines, 3) and axes.shape == (n_lines,)
    if not (is_whole and np.isin(axes, (1, 2, 3)).all()):
        raise source.error(f"each row of {_LYMAN_ALPHA} needs a position and an axis from 1 to 3")

    def stated(name: str) -> float:
        return positive(header.get(name), f"{source.name}: {name} in the Header")

    redshift = float(header.get("redshift", np.nan))
    expansion = positive(1 + redshift, f"{source.name}: 1 + redshift in the Header")
    if "Hz" in header:
        hubble = stated("Hz") / stated("hubble")
    else:  # older files
        hubble = 100 * np.sqrt(stated("omegam") * expansion**3 + stated("omegal"))
    axis = int(np.bincount(axes.astype(int)).argmax())
    along, *across = ("xyz"[(axis - 1 + turn) % 3] for turn in range(3))
    if not (is_parallel := axes == axis).all():
        log.warn(f"only the sightlines along the box's {along} were read: a survey's are parallel")
    log.found[f"fake_spectra sightlines at redshift {redshift:g}"] += 1
    log.note(f"x, y and z are the box's {', '.join(across)} and {along}, converted from kpc/h")
    log.note(NOISELESS)
    flux = np.exp(-depth[is_parallel].astype(np.float64))
    z = (np.arange(flux.shape[1]) + 0.5) * _KPC * stated("box") / flux.shape[1]
    pixels = Pixels(
        _KPC * start[is_parallel][:, [axis % 3, (axis + 1) % 3]].astype(np.float64),
        np.full(len(flux), len(z)),
        np.tile(z, len(flux)),
        flux.ravel(),
        np.zeros(flux.size),
        "flux",
        on_sky=False,
        kms_per_mpc=hubble / expansion,
    )
    return pixels.where(log.all_but(~np.isfinite(pixels.values), "the value is missing"))
