import ast
import graphlib
import inspect
import re
from collections import defaultdict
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


TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in MODULES.values()}


def imported_by(path):
    """Includes imports inside functions and those only for typing."""
    for node in ast.walk(TREES[path]):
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


def private_uses(trees):
    """Each use of a private member or name that only another folder defines."""
    homes = defaultdict(set)
    for path, tree in trees.items():
        for name in names_defined(tree):
            homes[name].add(path.parent)
    for path, tree in trees.items():
        for node in ast.walk(tree):
            for name in names_reached(node):
                is_private = name.startswith("_") and not name.endswith("__")
                if is_private and homes[name] and path.parent not in homes[name]:
                    yield f"{name_of(path)}, line {node.lineno}: {name}"


def names_defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            yield node.attr


def names_reached(node):
    if isinstance(node, ast.Attribute) and not is_own(node):
        yield node.attr
    elif isinstance(node, ast.ImportFrom):
        folder = PACKAGE.parent.joinpath(*node.module.split("."))
        yield from (each.name for each in node.names if not (folder / f"{each.name}.py").exists())
    elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
        yield from (name.value for name in node.args[1:2] if isinstance(name, ast.Constant))


def is_own(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def test_no_package_uses_a_private_member_of_another():
    assert not list(private_uses(TREES))


def test_a_private_use_is_noticed():
    use = "a._hidden\ngetattr(a, '_kept')\nfrom mfinv.a import _hidden\nself._kept, parser._actions"
    sources = {
        "a/_home.py": "class A:\n def _hidden(self): self._kept = 1",
        "a/_neighbour.py": use,
        "b/_stranger.py": use,
    }
    trees = {PACKAGE / name: ast.parse(source) for name, source in sources.items()}
    assert sorted(private_uses(trees)) == [
        "mfinv.b._stranger, line 1: _hidden",
        "mfinv.b._stranger, line 2: _kept",
        "mfinv.b._stranger, line 3: _hidden",
    ]


def words_outside_docstrings(path):
    tree = TREES[path]
    texts = [node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)]
    docstrings = [text for text in texts if isinstance(text, ast.Constant)]
    skipped = {number for text in docstrings for number in range(text.lineno, text.end_lineno + 1)}
    lines = enumerate(path.read_text(encoding="utf-8").split("\n"), 1)
    return re.findall(r"\w+", " ".join(line for number, line in lines if number not in skipped))


def test_the_core_names_no_concrete_model_prior_or_noise():
    """Not even in a message or a comment. Docstrings may, since their examples must run."""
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
        for word in concrete.intersection(words_outside_docstrings(path))
    ]
    assert not mentions
