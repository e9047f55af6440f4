"""The options of every command that reads a survey, and how a survey is described."""

import argparse
from dataclasses import fields
from typing import Any

import numpy as np

from mfinv._support import PathLike, counted, expanded
from mfinv.errors import InputError
from mfinv.io import read, read_catalogue
from mfinv.io.formats import SideTable, TableOptions, find_files, open_source
from mfinv.io.maps import product_of
from mfinv.io.surveys import FOREST
from mfinv.parallel import ALONE, Team
from mfinv.survey import Overview, Survey, in_order, kept


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILES, and an option for each of ``mfinv.read``'s."""
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILES",
        help="spectra, deltas, pixel files, mocks or a catalogue; or folders, or globs",
    )
    cuts = add_cuts(parser)
    cuts.add_argument(
        "--min-pixels", type=int, default=1, metavar="N", help="drop shorter sightlines"
    )
    cuts.add_argument(
        "--max-sigma", type=float, metavar="S", help="drop sightlines with a larger median error"
    )
    cuts.add_argument(
        "--keep-sightlines",
        dest="sightlines",
        type=_indices,
        metavar="LIST",
        help="keep only these, such as 0:50,72",
    )
    cuts.add_argument("--sigma-floor", type=float, metavar="S", help="raise smaller errors to this")
    cuts.add_argument(
        "--bin-width",
        type=float,
        metavar="L",
        help="combine pixels as they are read, to L Mpc/h: at most half of the map's smoothing",
    )

    add_raw_arguments(parser)
    spectra = parser.add_argument_group("one spectrum")
    spectra.add_argument(
        "--quasar-redshift",
        type=float,
        metavar="Z",
        help="keep only the forest (default: the file's, if it states one)",
    )
    spectra.add_argument(
        "--error-file", dest="error", metavar="FILE", help="a second file that holds the error"
    )
    spectra.add_argument(
        "--continuum",
        type=_number_or_text,
        metavar="FILE",
        help="a second file that holds the continuum, or its level: 1 if the flux is normalised",
    )

    meaning = parser.add_argument_group("what the files leave open")
    meaning.add_argument(
        "--cosmology",
        type=_number_or_text,
        metavar="NAME",
        help="an astropy name such as Planck18, or Omega_m of a flat universe (default: 0.31)",
    )
    meaning.add_argument(
        "--kms-per-mpc", type=float, metavar="H", help="H/(1+redshift), for files of x, y, z"
    )
    add_table_arguments(meaning)


def add_cuts(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the ranges to keep and to drop, and return their group."""
    cuts = parser.add_argument_group("cuts")
    add_range(cuts, "--ra", "keep this range in degrees; 350 10 crosses zero")
    add_range(cuts, "--dec", "keep this range in degrees")
    add_range(cuts, "--redshift", "keep this range of absorption redshift")
    add_range(cuts, "--wavelength", "keep this range of observed wavelength in Å")
    add_range(cuts, "--mask", "drop this range of wavelength in Å; may be repeated", "append")
    add_range(cuts, "--forest", "in Å in the quasar's frame (default: {:g} {:g})".format(*FOREST))
    return cuts


def add_raw_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the catalogues and masks that go with raw spectra."""
    raw = parser.add_argument_group("raw spectra, whose continua are fitted")
    for flag, help in (
        ("--quasars", "the catalogue: redshifts, and identifiers, positions or files"),
        ("--sky-mask", "ranges of wavelength to drop, in picca's format"),
        ("--dlas", "a catalogue of damped lines (default: look for strong ones)"),
        ("--bals", "a catalogue of broad absorption lines"),
    ):
        raw.add_argument(flag, metavar="FILE", help=help)
    raw.add_argument(
        "--keep-interlopers",
        action="store_true",
        help="keep the sources that look like no quasar or galaxy at their redshifts",
    )


def add_table_arguments(meaning: argparse._ArgumentGroup) -> None:
    """Add the options that settle an ambiguous file."""
    meaning.add_argument(
        "--columns",
        metavar="NAMES",
        help="all columns in order, as x,y,z,-,delta,sigma; or some, as mask=good or zem=redshift",
    )
    meaning.add_argument("--wavelength-unit", metavar="UNIT", help="such as Angstrom or nm")
    meaning.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    meaning.add_argument("--medium", choices=("air", "vacuum"), help="what the wavelengths are in")
    meaning.add_argument(
        "--extension", metavar="NAME", help="the FITS table to read, by number or part of its name"
    )


def table_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The values of the options that :func:`add_table_arguments` adds."""
    return {field.name: getattr(arguments, field.name) for field in fields(TableOptions)}


def read_survey(
    arguments: argparse.Namespace, with_floor: bool = True, team: Team = ALONE
) -> Survey:
    """Read the survey that the options describe. A floor of zero on σ is no floor."""
    survey = read(
        arguments.files,
        ra=arguments.ra,
        dec=arguments.dec,
        redshift=arguments.redshift,
        wavelength=arguments.wavelength,
        mask=arguments.mask or (),
        min_pixels=arguments.min_pixels,
        max_sigma=arguments.max_sigma,
        sigma_floor=(arguments.sigma_floor or None) if with_floor else None,
        cosmology=arguments.cosmology,
        kms_per_mpc=arguments.kms_per_mpc,
        quasar_redshift=arguments.quasar_redshift,
        forest=arguments.forest or FOREST,
        error=arguments.error,
        comm=team.comm,
        continuum=arguments.continuum,
        quasars=arguments.quasars,
        sky_mask=arguments.sky_mask,
        dlas=arguments.dlas,
        bals=arguments.bals,
        keep_interlopers=arguments.keep_interlopers,
        bin_width=arguments.bin_width,
        **table_options(arguments),
    )
    return survey if arguments.sightlines is None else _chosen(survey, arguments.sightlines, team)


def split_columns(arguments: argparse.Namespace) -> tuple[Any, argparse.Namespace]:
    """The galaxies, read with their pairs of ``--columns``, and the arguments left for the survey.

    A pair that the survey's tables could take is theirs, unless the galaxies need it too.
    """
    pairs = [pair for pair in TableOptions(arguments.columns).columns or () if "=" in pair]
    fitting = _fitting(pairs, arguments.galaxies, arguments.decimal)
    if not fitting:
        return arguments.galaxies, arguments
    first_file = next(iter(find_files(arguments.files, deep=arguments.quasars is not None)))
    others = first_file, arguments.quasars, arguments.dlas, arguments.bals
    shared = [pair for path in others for pair in _fitting(pairs, path, arguments.decimal)]
    own = [pair for pair in fitting if pair not in shared]
    try:
        galaxies = read_catalogue(
            arguments.galaxies, columns=own or None, decimal=arguments.decimal
        )
    except InputError:
        galaxies = read_catalogue(arguments.galaxies, columns=fitting, decimal=arguments.decimal)
    left = [pair for pair in pairs if pair not in own]
    return galaxies, argparse.Namespace(**vars(arguments) | {"columns": left or None})


def _fitting(pairs: list[str], path: PathLike | None, decimal: str | None) -> list[str]:
    """The pairs that name a column of a file. Its faults are left for its own reader to name."""
    if not pairs or path is None:
        return []
    try:
        return list(SideTable.open(path, "", {}, TableOptions(pairs, decimal=decimal)).renamed)
    except InputError:
        return []


def _chosen(survey: Survey, parts: list[slice], team: Team) -> Survey:
    """Some sightlines, numbered as one process alone would number them."""
    everyones = team.gather(survey.xy)
    order = in_order(np.concatenate(everyones))
    chosen = np.zeros(len(order), dtype=bool)
    for part in parts:
        if part.start >= len(order):
            raise InputError(f"there is no sightline {part.start} among {len(order)}")
        chosen[order[part]] = True
    if not chosen.any():
        raise InputError("no usable pixel: --keep-sightlines keeps none")
    first_own = sum(map(len, everyones[: team.rank]))
    note = f"kept {chosen.sum():,} of {len(order):,} sightlines, as asked"
    return kept(survey, chosen[first_own + survey.sightline]).with_notes(note)


def product_named(arguments: argparse.Namespace) -> str:
    """Which of mfinv's own files FILES is, such as ``"mfinv map"``; empty if it is data."""
    if len(arguments.files) > 1 or not expanded(arguments.files[0]).is_file():
        return ""
    product = product_of(open_source(arguments.files[0]))
    if product:
        defaults = argparse.ArgumentParser()
        add_reading_arguments(defaults)
        for name, unset in vars(defaults.parse_args(["FILES"])).items():
            if name != "files" and getattr(arguments, name) != unset:
                raise InputError(f"the option '{name}' is for data, and this is an {product}")
    return product


def describe(data: Survey | Overview) -> dict[str, str]:
    """The size, extent and noise of a survey, by heading."""
    whole = data if isinstance(data, Overview) else Overview.of(data)
    survey = whole.sample
    low, middle, high = np.quantile(survey.sigma, (0.05, 0.5, 0.95))
    sizes = f"{counted(len(whole.xy), 'sightline')}, {counted(whole.n_pixels, 'pixel')}"
    lines = {
        "survey": f"{sizes} of {survey.quantity}",
        "extent": "{:.1f} × {:.1f} × {:.1f} Mpc/h".format(*whole.extent),
        "sigma": f"median {middle:.3g}; 90% from {low:.3g} to {high:.3g}",
        **_resolution(survey),
        **_continuum(survey),
    }
    scale = f"{survey.kms_per_mpc:.1f} km/s per Mpc/h"
    frame = survey.frame
    if frame is None:
        return {**lines, "scale": scale}
    if frame.ra is not None:
        ra, dec = frame.ra_dec(whole.xy).T
        east = (ra - frame.ra + 180) % 360
        start, end = ra[east.argmin()], ra[east.argmax()]
        lines["sky"] = f"RA {start:.3f}° to {end:.3f}°, Dec {dec.min():.3f}° to {dec.max():.3f}°"
    near, far = frame.redshift([whole.ends[:, 2].min(), whole.ends[:, 3].max()])
    lines["redshift"] = f"{near:.3f} to {far:.3f}"
    lines["scale"] = f"{scale} at redshift {frame.reference_redshift:g} ({frame.cosmology})"
    return lines


def _resolution(survey: Survey) -> dict[str, str]:
    if survey.fwhm is None or np.isnan(survey.fwhm).all():
        return {}
    known = survey.fwhm[~np.isnan(survey.fwhm)]
    text = f"{np.median(known):.4g} km/s"
    if known.min() < known.max():
        text = f"median {text}; from {known.min():.4g} to {known.max():.4g}"
    return {"fwhm": text + _share(len(known), survey)}


def _continuum(survey: Survey) -> dict[str, str]:
    if survey.continuum_sigma is None:
        return {}
    terms, n_terms = [], survey.continuum_sigma.shape[1]
    higher = np.linalg.norm(survey.continuum_sigma[:, 2:], axis=1, keepdims=True)
    columns = np.hstack([survey.continuum_sigma[:, :2], higher]).T[:n_terms]
    for name, sigma in zip(("mean", "slope", "higher terms"), columns, strict=False):
        is_free = np.isinf(sigma)
        errors = sigma[~is_free & (sigma > 0)]
        if is_free.any():
            terms.append(f"{name} not measured{_share(is_free.sum(), survey)}")
        if errors.size:
            terms.append(f"{name} known to {np.median(errors):.3g}{_share(len(errors), survey)}")
    return {"continuum": "; ".join(terms)} if terms else {}


def _share(n_sightlines: int, survey: Survey) -> str:
    share = n_sightlines / survey.n_sightlines
    return f" on {100 * share:.3g}% of sightlines" if share < 1 else ""


def report(lines: dict[str, str], notes: tuple[str, ...] = ()) -> None:
    """Print headings and their text in two columns, then the notes."""
    width = max(9, *map(len, lines))
    for heading, text in (*lines.items(), *(("note", note) for note in notes)):
        print(f"{heading:<{width}} {text}", flush=True)


def add_range(group: argparse._ArgumentGroup, flag: str, help: str, action: str = "store") -> None:
    """Add an option that takes two numbers."""
    group.add_argument(flag, nargs=2, type=float, metavar=("FROM", "TO"), action=action, help=help)


def _number_or_text(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _indices(text: str) -> list[slice]:
    parts = []
    for item in text.split(","):
        start, colon, stop = item.strip().partition(":")
        if not (start + stop).isdecimal():
            raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0:50,72")
        first, end = int(start or 0), int(stop) if stop else None
        parts.append(slice(first, end if colon else first + 1))
    return parts
