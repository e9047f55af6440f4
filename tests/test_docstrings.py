"""Every public callable and parameter is described, and every example in a docstring runs."""

import dataclasses
import doctest
import functools
import importlib
import inspect
import re

import numpy as np
import pytest

import mfinv

STARTING_POINTS = """invert Problem Survey Grid read make_map load Linear Thermal SeparablePrior
    ForestPrior ContinuumNoise fit_prior cross_validate sample_posterior find_structures"""
SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
ENTRY = re.compile(r"^([*\w][*\w, ]*?)(?: :.*)?\n +\S", re.MULTILINE)


def public_objects():
    """Each public function, class, method and property: its name, itself, whether users call it."""
    found = []
    for name in mfinv.__all__:
        value = getattr(mfinv, name)
        if inspect.ismodule(value):
            found += [(f"{name}.{inner}", getattr(value, inner), True) for inner in value.__all__]
        else:
            found.append((name, value, value is not mfinv.Posterior))
    for name in (
        "eos",
        "uncertainty",
        "validation",
        "velocity",
    ):  # results, which users never build
        module = importlib.import_module(f"mfinv.inference.{name}")
        for inner in module.__all__:
            value = getattr(module, inner)
            found.append((f"inference.{name}.{inner}", value, not inspect.isclass(value)))
    seen = set()
    for name, value, is_called in sorted(found, key=lambda item: item[0].count(".")):
        for label, each in [(name, value), *members_of(name, value)]:
            is_code = inspect.isclass(each) or inspect.isfunction(function_of(each))
            if is_code and function_of(each) not in seen:
                seen.add(function_of(each))
                yield label, each, is_called or each is not value


def members_of(name, value):
    bases = own_bases(value) if inspect.isclass(value) else []
    members = {member for base in bases for member in vars(base) if not member.startswith("_")}
    if dataclasses.is_dataclass(value):
        members -= {field.name for field in dataclasses.fields(value)}
    return [(f"{name}.{member}", getattr(value, member)) for member in sorted(members)]


def own_bases(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("mfinv")]


def function_of(value):
    if isinstance(value, property):
        return value.fget
    if isinstance(value, functools.cached_property):
        return value.func
    return inspect.unwrap(getattr(value, "__func__", value))


def docstring_of(value):
    if not inspect.isclass(value):
        return inspect.getdoc(value) or ""
    text = inspect.cleandoc(vars(value).get("__doc__") or "")
    return "" if text.startswith(f"{value.__name__}(") else text  # as dataclass makes one up


def described_in(text):
    """The names that have an entry, with a description under it, in NumPy's form."""
    _, *parts = SECTION.split(text)
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        if title in ("Parameters", "Other Parameters", "Attributes"):
            for names in ENTRY.findall(body):
                yield from re.findall(r"\w+", names)


def undescribed_parameters(value):
    texts = [docstring_of(value)]
    if inspect.isclass(value):
        bases = own_bases(value)
        constructors = [vars(base)["__init__"] for base in bases if "__init__" in vars(base)]
        if getattr(value, "_is_protocol", False) or not (constructors or hasattr(value, "_fields")):
            return []
        texts += [docstring_of(each) for each in bases + constructors]
    elif not callable(value):
        return []
    known = {"self", *(name for text in texts for name in described_in(text))}
    names = inspect.signature(value).parameters
    return [name for name in names if name not in known and not name.startswith("_")]


PUBLIC = {name: (value, is_called) for name, value, is_called in public_objects()}
DOCSTRINGS = {name: docstring_of(value) for name, (value, _) in PUBLIC.items()}
# A docstring that is inherited is run once.
EXAMPLES = {text: name for name, text in reversed(DOCSTRINGS.items()) if ">>>" in text}


def failures_of(text, name):
    test = doctest.DocTestParser().get_doctest(text, {"mfinv": mfinv, "np": np}, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.DocTestRunner(verbose=False, optionflags=flags).run(test).failed


def test_every_public_callable_has_a_docstring():
    assert len(DOCSTRINGS) > 400
    assert not [name for name, text in DOCSTRINGS.items() if not text]


def test_every_public_parameter_is_described():
    called = {name: value for name, (value, is_called) in PUBLIC.items() if is_called}
    missing = {name: undescribed_parameters(value) for name, value in called.items()}
    assert not {name: parameters for name, parameters in missing.items() if parameters}


def test_the_names_that_users_start_from_have_an_example():
    assert not [name for name in STARTING_POINTS.split() if ">>>" not in DOCSTRINGS[name]]


@pytest.mark.parametrize("name", sorted(EXAMPLES.values()))
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not failures_of(DOCSTRINGS[name], name)


def test_these_checks_can_fail():
    def careless(a, b, bare, forgotten, returned, *rest):
        """The word forgotten is only in a sentence.

        Parameters
        ----------
        a, b : int
            Described.
        bare : int
        *rest
            Described.

        Returns
        -------
        returned : int
            In the wrong section.
        """

    @dataclasses.dataclass
    class Silent:
        value: int

    assert undescribed_parameters(careless) == ["bare", "forgotten", "returned"]
    assert not docstring_of(Silent)
    assert failures_of(">>> 1 + 1\n3", "sum") == 1
