"""Options as TOML. Each key is a long flag without its dashes, or the name of a positional."""

import argparse
import difflib
import json
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mfinv.cli._flags import in_todays_words
from mfinv.io.formats import Source, open_source

# Text as it was typed, a switch's bool, or a list of texts or of lists of them.
Options = dict[str, Any]

_LARGEST_FILE = 100_000_000  # a run may have a million inputs
_NUMBER = re.compile(r"0|-?[1-9][0-9]*|-?(0|[1-9][0-9]*)\.[0-9]+")


def as_typed(parser: argparse.ArgumentParser, words: Sequence[str]) -> Options:
    """The options that the words give, as text. The words must have been checked already."""
    # A twin of the parser that converts nothing and has no defaults.
    twin = argparse.ArgumentParser(argument_default=argparse.SUPPRESS)
    for key, action in _actions(parser).items():
        if not action.option_strings:
            twin.add_argument(key, nargs=action.nargs).required = False
        elif isinstance(action, argparse.BooleanOptionalAction):
            twin.add_argument(f"--{key}", dest=key, action=argparse.BooleanOptionalAction)
        elif action.nargs == 0:
            twin.add_argument(*action.option_strings, dest=key, action="store_true")
        else:
            twin.add_argument(
                *action.option_strings,
                dest=key,
                action=type(action),
                nargs=action.nargs,
                const=action.const,
            )
    typed = vars(twin.parse_args(words))
    return {key: typed[key] for key in _actions(parser) if key in typed}


def overridden(parser: argparse.ArgumentParser, stored: Options, typed: Options) -> Options:
    """Stored options under the typed ones, less any that a typed one cannot go with."""
    keys = {action: key for key, action in _actions(parser).items()}
    groups = [{keys[a] for a in each._group_actions} for each in parser._mutually_exclusive_groups]
    excluded = {key for rivals in groups if rivals & typed.keys() for key in rivals}
    return {key: value for key, value in stored.items() if key not in excluded} | typed


def as_words(parser: argparse.ArgumentParser, options: Options) -> list[str]:
    """The words that give these options."""
    flags, positionals = [], []
    for key, action in _actions(parser).items():
        value = options.get(key)
        if value is None:
            continue
        if not action.option_strings:
            positionals += value if isinstance(value, list) else [value]
        elif isinstance(value, bool):
            flag = f"--{key}" if value else f"--no-{key}"
            if flag in action.option_strings:  # most switches are turned off by leaving them out
                flags.append(flag)
        else:
            flags += _spelt(max(action.option_strings, key=len), value)
    return [*flags, "--", *positionals] if positionals else flags


def as_toml(command: str, options: Options) -> str:
    """The file that gives these options."""
    return "".join(f"{k} = {_value(v)}\n" for k, v in {"command": command, **options}.items())


def checksums_as_toml(checksums: Mapping[str, str]) -> str:
    """The table by which a run that is repeated can tell that an input has changed."""
    return "[sha256]\n" + "".join(f'{_text(k)} = "{v}"\n' for k, v in checksums.items())


def read_config(
    path: str, command: str, parser: argparse.ArgumentParser
) -> tuple[Options, dict[str, str]]:
    """The options in a file, and any checksums of its inputs."""
    source = open_source(path)
    actions = _actions(parser)
    del actions["config"]
    if source.kind != "text" or len(source.content) > _LARGEST_FILE:
        raise source.error("it is not a TOML file, which is text of less than 100 MB")
    try:
        given = tomllib.loads(source.text(), parse_float=str)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise source.error(f"not valid TOML: {error}") from None
    meant = given.pop("command", command)
    if meant != command:
        raise source.error(f"it is for mfinv {meant!s:.40}, not for mfinv {command}")
    checksums = given.pop("sha256", {})
    if not isinstance(checksums, dict) or not all(isinstance(v, str) for v in checksums.values()):
        raise source.error("sha256 must be a table of files and their checksums")
    options: Options = {}
    for name, value in given.items():
        (flag,) = in_todays_words(command, [f"--{name.replace('_', '-')}"])
        key = flag.removeprefix("--")
        if key not in actions:
            near = difflib.get_close_matches(key, actions, 1)
            hint = f"; did you mean {near[0]}?" if near else ""
            raise source.error(f"mfinv {command} has no key {name!r:.60}{hint}")
        if key in options:
            raise source.error(f"it gives {key} twice")
        options[key] = _checked(source, name, value, actions[key])
    return options, checksums


def _actions(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    """The parser's arguments, by their keys. argparse has no public way to list them."""

    def key(action: argparse.Action) -> str:
        flags = sorted(action.option_strings, key=lambda flag: not flag.startswith("--"))
        return flags[0].lstrip("-") if flags else action.dest

    return {key(action): action for action in parser._actions if action.dest != "help"}


def _spelt(flag: str, value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield f"{flag}={value}"
    elif all(isinstance(item, list) for item in value):  # an option that is repeated
        for item in value:
            yield from _spelt(flag, item)
    else:
        yield flag
        # The space keeps a number such as -1e3 from being taken for a flag.
        yield from (f" {item}" if item.startswith("-") else item for item in value)


def _checked(source: Source, name: str, value: Any, action: argparse.Action) -> Any:
    """A file's value as it would have been typed, if it has the shape that its option takes."""

    def texts(item: Any) -> Any:
        if isinstance(item, bool | dict):
            raise source.error(f"{name} needs a number or text, not {str(item).lower():.40}")
        return [texts(each) for each in item] if isinstance(item, list) else str(item)

    if action.nargs == 0:
        if not isinstance(value, bool):
            raise source.error(f"{name} must be true or false, not {value!r:.40}")
        return value
    value = texts(value)
    is_repeated = isinstance(action, argparse._AppendAction)
    rows = value if is_repeated and all(isinstance(row, list) for row in value) else [value]
    for row in (row for row in rows if isinstance(row, list)):
        if action.nargs is None or any(isinstance(item, list) for item in row):
            raise source.error(f"{name} does not take a list such as {_value(row):.40}")
        if isinstance(action.nargs, int) and len(row) != action.nargs:
            raise source.error(f"{name} needs {action.nargs} values, not {len(row)}")
    return value


def _value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return value if _NUMBER.fullmatch(value) else _text(value)


def _text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")
