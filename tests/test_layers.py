import ast
from pathlib import Path

import mfinv

PACKAGE = Path(mfinv.__file__).parent
LAYERS = [
    "errors _version",
    "_support",
    "parallel",
    "kernels",
    "operators",
    "solvers",
    "grid lines sky",
    "survey",
    "priors",
    "models noise",
    "inference",
    "simulate",
    "continuum",
    "analysis",
    "io",
    "plot",
    "cli __init__ __main__",
]
# Released addresses of packages that now live higher up. Nothing in mfinv imports them.
FORWARDS = {PACKAGE / "inference" / f"{name}.py" for name in ("eos", "validation", "velocity")}
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}


def parts_imported_by(path):
    """Includes imports inside functions and those only for typing."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, *rest = (prefix + alias.name).split(".")
                if top == "mfinv":
                    yield rest[0] if rest and rest[0] in HEIGHT else "__init__"


def test_imports_point_down():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {imported}"
        for path in set(PACKAGE.rglob("*.py")) - FORWARDS
        for imported in parts_imported_by(path)
        if HEIGHT[imported] > HEIGHT[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    ]
    assert not upward
