"""Refuse, before the work, any output that would fail after it or would destroy an input."""

import argparse
import contextlib
from collections.abc import Iterable
from pathlib import Path

from mfinv._support import PathLike, check_writable, expanded
from mfinv.errors import InputError
from mfinv.io.formats import find_files, open_source
from mfinv.io.maps import product_of


def add_output_arguments(
    parser: argparse.ArgumentParser, product: str, default: str, formats: str
) -> argparse._ArgumentGroup:
    """Add the options that name a fit's product, its picture and the saved fit."""
    group = parser.add_argument_group("output")
    kinds = f"{formats} (default: {default})"
    group.add_argument("-o", "--output", default=default, metavar=product.upper(), help=kinds)
    add_picture_arguments(group, product)
    group.add_argument("--save", metavar="FILE", help="also save the fit, for mfinv.load")
    return group


def add_picture_arguments(group: argparse._ActionsContainer, product: str) -> None:
    """Add the options that name a product's picture, or ask for none."""
    picture = group.add_mutually_exclusive_group()
    picture.add_argument("--picture", metavar="FILE", help=f"(default: the {product}'s name.png)")
    picture.add_argument("--no-picture", action="store_true", help="draw nothing")


def check_outputs(arguments: argparse.Namespace, *options: str) -> None:
    """Check the files that these options name. FILES and every other FILE option are inputs.

    If ``picture`` is among them, it first gets its default name.
    """
    if "picture" in options and not arguments.no_picture:
        from mfinv.plot import picture_format

        arguments.picture = arguments.picture or str(Path(arguments.output).with_suffix(".png"))
        picture_format(arguments.picture)
    outputs = [getattr(arguments, name) for name in options]
    inputs: list[Path] = []
    for name in set(arguments.file_options) - set(options):
        with contextlib.suppress(InputError):  # it names no file, which its reader will judge
            inputs += find_files([getattr(arguments, name)])
    if "files" in arguments:
        targets = {check_writable(path) for path in filter(None, outputs)}
        for file, was_found in find_files(arguments.files, arguments.quasars is not None).items():
            # An earlier map in the data's folder is not one of the inputs.
            if not (was_found and file.resolve() in targets and product_of(open_source(file))):
                inputs.append(file)
    check_paths(outputs, inputs)


def check_paths(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Each output must be writable, and be neither an input nor another output."""
    taken = {expanded(path).resolve() for path in filter(None, inputs)}
    for path in filter(None, outputs):
        target = check_writable(path)
        if target in taken:
            raise InputError(
                f"cannot write {path}: this command also reads or writes it, and would overwrite it"
            )
        taken.add(target)
