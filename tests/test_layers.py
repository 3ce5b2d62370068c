"""Imports point down the layers, and never up."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import sqpmethods

PACKAGE = Path(sqpmethods.__file__).parent
LAYERS = [
    "__main__",
    "__init__",
    "_api",
    "_tools",
    "_solve",
    "_safeguards",
    "_parallel",
    "_large",
    "_methods",
    "_core",
    "_version",
]


def imported_layers(source, package):
    """The layers that a module of `package` imports, at any depth of its code."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        for top, *rest in (name.split(".") for name in names):
            if top == "sqpmethods":
                yield rest[0] if rest and rest[0] in LAYERS else "__init__"


def test_each_form_of_import_is_seen():
    source = "import numpy, sqpmethods._large.x\nfrom . import a\nfrom .. import _methods, squid\n"
    source += "def f():\n from .._api.b import c"
    layers = ["_large", "_core", "_methods", "__init__", "_api"]
    assert list(imported_layers(source, "sqpmethods._core")) == layers


def test_no_module_imports_from_a_layer_above_its_own():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        above = LAYERS[: LAYERS.index(parts[0])]
        imported = imported_layers(path.read_text(encoding="utf-8"), ".".join(["sqpmethods", *parts[:-1]]))
        upward += [("/".join(parts), layer) for layer in imported if layer in above]
    assert upward == []
