"""A survey as a table of pixels in HDF5, which ``mfinv.read`` reads back."""

from mfinv._support import PathLike, atomic_hdf5
from mfinv._version import __version__
from mfinv.errors import InputError
from mfinv.survey import Survey

FORMAT = "pixel table"
FORMAT_VERSION = 2  # which adds the columns continuum_sigma and fwhm


def write_survey(path: PathLike, survey: Survey) -> None:
    """Write the columns x, y, z, the survey's quantity and sigma, whole or not at all.

    A survey's ``continuum_sigma`` and ``fwhm`` are further columns, repeated along each sightline.
    """
    if survey.frame is not None:
        raise InputError("a survey placed on the sky would lose its frame in a table of x, y, z")
    if (survey.sigma == 0).any():
        raise InputError("in a table, sigma = 0 marks a bad pixel: give exact pixels a small sigma")
    columns = dict(zip("xyz", survey.points.T, strict=True))
    extras = {
        name: rows[survey.sightline]
        for name in ("continuum_sigma", "fwhm")
        if (rows := getattr(survey, name)) is not None
    }
    with atomic_hdf5(path) as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION if extras else 1,
            mfinv_version=__version__,
            kms_per_mpc=survey.kms_per_mpc,
        )
        file.update(columns | {survey.quantity: survey.values, "sigma": survey.sigma} | extras)
        if "fwhm" in extras:
            file["fwhm"].attrs["unit"] = "km/s"
