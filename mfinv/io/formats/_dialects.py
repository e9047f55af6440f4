"""The names that particular programs give to the columns of a spectrum."""

import dataclasses
from typing import NamedTuple

from mfinv.io.formats._table import Table


class _Dialect(NamedTuple):
    """Roles by column name. A table is of this dialect if it has all the ``required`` names."""

    required: dict[str, str]
    optional: dict[str, str]


def _pypeit(extraction: str, flux: str) -> _Dialect:
    return _Dialect(
        {f"{extraction}_wave": "wavelength", f"{extraction}_{flux}": "flux"},
        {
            f"{extraction}_{flux}_ivar": "ivar",
            f"{extraction}_{flux}_sig": "sigma",
            f"{extraction}_mask": "good",
            f"{extraction}_fwhm": "fwhm [Angstrom]",
        },
    )


# In order of preference.
_DIALECTS = (
    *(_pypeit(how, flux) for flux in ("flam", "counts") for how in ("opt", "box")),
    _Dialect(  # PypeIt's stacks of orders
        {"wave_stack": "wavelength", "flux_stack": "flux"},
        {"ivar_stack": "ivar", "mask_stack": "good"},
    ),
    _Dialect({"flux_reduced": "flux", "err_reduced": "sigma"}, {}),  # ESO, if not flux-calibrated
    _Dialect({"x": "wavelength", "y": "flux", "dy": "sigma"}, {}),  # Astrocook
)


def translated(table: Table) -> Table:
    """The table, with roles for the columns that its writer names in a way of its own."""
    names = [column.name for column in table.columns]
    if "flux" in names or table.first("delta", "z"):
        return table
    for required, optional in _DIALECTS:
        if required.keys() <= set(names):
            roles = required | optional
            columns = [
                column.taken_as(roles[name]) if name in roles else column
                for name, column in zip(names, table.columns, strict=True)
            ]
            return dataclasses.replace(table, columns=columns)
    return table
