"""Every public name, argument and flag is listed in public_surface.txt, and stays there.

After adding to the interface, run this file to write the list again: its diff must only add lines.
"""

import dataclasses
import inspect
from pathlib import Path

import mfinv
from mfinv.cli._flags import released_flags
from mfinv.cli._main import COMMANDS, _parser
from mfinv.inference import eos, uncertainty, validation, velocity

LIST = Path(__file__).with_name("public_surface.txt")


def arguments_of(name, function):
    """A line for each argument, so that a new one changes no old line."""
    for index, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name != "self" and not argument.name.startswith("_"):
            place = "*" if argument.kind is argument.KEYWORD_ONLY else index
            default = "" if argument.default is argument.empty else f"={argument.default!r}"
            yield f"{name}({place}: {argument.name}{default})"


def members_of(name, value):
    yield name
    if inspect.isfunction(value) or inspect.ismethod(value):
        yield from arguments_of(name, value)
    elif inspect.isclass(value):
        own = [base for base in value.__mro__ if base.__module__.startswith("mfinv")]
        names = {member for base in own for member in vars(base)}
        if dataclasses.is_dataclass(value):
            names |= {field.name for field in dataclasses.fields(value)}
        if "__init__" in names and value is not mfinv.Posterior and not is_protocol(value):
            yield from arguments_of(name, value)
        for member in names:
            if not member.startswith("_"):
                yield from members_of(f"{name}.{member}", getattr(value, member, None))


def is_protocol(value):
    return getattr(value, "_is_protocol", False)


def surface():
    for name in mfinv.__all__:
        value = getattr(mfinv, name)
        yield from members_of(f"mfinv.{name}", value)
        for inner in value.__all__ if inspect.ismodule(value) else ():
            if inner in mfinv.__all__:
                yield f"mfinv.{name}.{inner}"
            else:
                yield from members_of(f"mfinv.{name}.{inner}", getattr(value, inner))
    for module in (eos, uncertainty, validation, velocity):
        for name in set(module.__all__) - set(mfinv.__all__):  # results, which users never build
            lines = members_of(f"{module.__name__}.{name}", getattr(module, name))
            yield from (line for line in lines if f".{name}(" not in line)
    for command in COMMANDS:
        yield from (f"mfinv {command} {flag}" for flag in released_flags(command))
        (subparsers,) = _parser(command)._subparsers._group_actions
        for action in subparsers.choices[command]._actions:
            yield from (
                f"mfinv {command} {flag}" for flag in action.option_strings or [action.dest]
            )


def test_the_public_surface_is_the_listed_one():
    listed, found = set(LIST.read_text("utf-8").splitlines()), set(surface())
    assert not sorted(listed - found), "programs may rely on these"
    assert not sorted(found - listed), "make these private, or list them"


if __name__ == "__main__":
    LIST.write_text("".join(f"{line}\n" for line in sorted(set(surface()))), "utf-8")
