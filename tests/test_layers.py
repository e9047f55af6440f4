import ast
import graphlib
import inspect
import re
from pathlib import Path

import mfinv

PACKAGE = Path(mfinv.__file__).parent
LAYERS = [
    "errors _version",
    "_support",
    "parallel",
    "kernels",
    "operators",
    "solvers mesh",
    "cosmology",
    "grid lines sky",
    "survey",
    "priors",
    "models noise",
    "inference",
    "simulate",
    "continuum",
    "analysis",
    "io",
    "discovery",
    "mapping",
    "plot",
    "cli __init__ __main__",
]
# Released addresses of packages that now live higher up. Nothing in mfinv imports them.
FORWARDS = {PACKAGE / "inference" / f"{name}.py" for name in ("eos", "validation", "velocity")}
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {name_of(path): path for path in set(PACKAGE.rglob("*.py")) - FORWARDS}


def imported_by(path):
    """Includes imports inside functions and those only for typing."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                if (name := prefix + alias.name).split(".")[0] == "mfinv":
                    yield name if name in MODULES else node.module


IMPORTS = {name: set(imported_by(path)) - {name} for name, path in MODULES.items()}
PAIRS = [(name, imported) for name in IMPORTS for imported in IMPORTS[name]]


def height(module):
    return HEIGHT[[*module.split("."), "__init__"][1]]


def test_imports_point_down():
    assert not [(name, imported) for name, imported in PAIRS if height(imported) > height(name)]


def test_no_import_is_circular():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def test_packages_use_one_another_through_their_init():
    def is_intruding(name, imported):
        package, _, last = imported.rpartition(".")
        return last.startswith("_") and not f"{name}.".startswith(f"{package}.")

    assert not [pair for pair in PAIRS if is_intruding(*pair)]


def test_the_core_names_no_concrete_model_prior_or_noise():
    """Not even in a message or a docstring."""
    bases = {"Noise", "StationaryPrior"}
    concrete = {
        name
        for package in (mfinv.models, mfinv.priors, mfinv.noise)
        for name, value in vars(package).items()
        if inspect.isclass(value)
        and name not in bases
        and not getattr(value, "_is_protocol", False)
        if issubclass(value, mfinv.noise.Noise)
        or any(hasattr(value, method) for method in ("respond", "bind", "cross_covariance"))
    }
    assert {"Linear", "Thermal", "SeparablePrior", "ContinuumNoise"} <= concrete
    mentions = [
        (name, word)
        for name, path in MODULES.items()
        if name.startswith(("mfinv.inference", "mfinv.solvers", "mfinv.operators"))
        for word in concrete.intersection(re.findall(r"\w+", path.read_text(encoding="utf-8")))
    ]
    assert not mentions
