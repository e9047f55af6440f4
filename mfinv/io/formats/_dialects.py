"""The names that particular programs give to the columns of a spectrum."""

import dataclasses

from mfinv.io.formats._table import Table


def _pypeit(extraction: str, flux: str) -> dict[str, str]:
    roles = {"wave": "wavelength", flux: "flux", f"{flux}_ivar": "ivar", f"{flux}_sig": "sigma"}
    roles |= {"mask": "good", "fwhm": "fwhm [Angstrom]"}
    return {f"{extraction}_{name}": role for name, role in roles.items()}


# The first dialect whose first ``n`` names are all present applies.
_DIALECTS = (
    *((2, _pypeit(how, flux)) for flux in ("flam", "counts") for how in ("opt", "box")),
    (  # PypeIt's stacks of orders
        2,
        {
            "wave_stack": "wavelength",
            "flux_stack": "flux",
            "ivar_stack": "ivar",
            "mask_stack": "good",
        },
    ),
    (2, {"flux_reduced": "flux", "err_reduced": "sigma"}),  # ESO, where not flux-calibrated
    (3, {"x": "wavelength", "y": "flux", "dy": "sigma"}),  # Astrocook
)


def translated(table: Table) -> Table:
    """The table, with roles for the columns that its writer names in a way of its own."""
    names = [column.name for column in table.columns]
    if "flux" in names or table.first("delta", "z"):
        return table
    for n_needed, dialect in _DIALECTS:
        if set(list(dialect)[:n_needed]) <= set(names):
            columns = [
                column.taken_as(dialect[name]) if name in dialect else column
                for name, column in zip(names, table.columns, strict=True)
            ]
            return dataclasses.replace(table, columns=columns)
    return table
