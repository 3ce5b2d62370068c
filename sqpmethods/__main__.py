"""Runs a script or a module as `python` does, with every solve that would reach scipy's SLSQP sent to our method."""

from __future__ import annotations

import argparse
import atexit
import builtins
import os
import pkgutil
import sys
from contextlib import ExitStack
from importlib.machinery import ModuleSpec, SourceFileLoader, SourcelessFileLoader
from importlib.util import find_spec
from types import CodeType, ModuleType
from typing import Any

from . import METHODS, instead_of_slsqp

USAGE = "%(prog)s [--method NAME] (script.py | -m module | -c code) [args]"


class NotFound(Exception):
    """There is no such script or module."""


def main() -> None:
    parser = argparse.ArgumentParser("python -m sqpmethods", USAGE, __doc__, allow_abbrev=False)
    method, command = _read_command_line(parser)
    # The block closes at exit: after the program's threads have ended, and after its own exit handlers have run.
    block = ExitStack()
    block.enter_context(instead_of_slsqp(method))
    atexit.register(block.close)
    try:
        code, attributes = _load(command)  # this imports a module's packages, which may already solve
        exec(code, vars(_new_main_module(attributes)))
    except NotFound as error:
        atexit.unregister(block.close)
        block.__exit__(NotFound, error, None)
        parser.error(str(error))
    except (Exception, KeyboardInterrupt):
        atexit.unregister(block.close)  # a warning that nothing was redirected would only distract from the error
        raise


def _read_command_line(parser: argparse.ArgumentParser) -> tuple[str, list[str]]:
    """The method, and the words that `python` would have been given. None of those is read as an option of ours."""
    parser.add_argument(
        "--method", type=str.lower, choices=METHODS, default="squid", metavar="NAME", help="%(choices)s; squid if none"
    )
    ours: list[str] = []
    command = sys.argv[1:]
    while command:
        word, *rest = command
        if word.startswith(("-m", "-c")):
            command = [word[:2], word[2:], *rest] if word[2:] else command
            break
        if not word.startswith("-") and ours[-1:] != ["--method"]:
            break
        ours, command = [*ours, word], rest
    method = parser.parse_args([word for word in ours if word != "--"]).method
    if command in ([], ["-m"], ["-c"]):
        parser.error("name the script or the module to run")
    return method, command


def _load(command: list[str]) -> tuple[CodeType, dict[str, Any]]:
    """The program's code and the attributes of its `__main__`. This also sets `sys.argv` and `sys.path` for it."""
    sys.argv, target = command, command[0]
    if target == "-c":
        _replace_first_import_path("")
        return compile(sys.argv.pop(1), "<string>", "exec", dont_inherit=True), {}
    if target == "-m":
        name = sys.argv.pop(1)
        code, attributes = _from_spec(_find_module(name), f"there is no module {name!r} to run")
        sys.argv[0] = attributes["__file__"]
        return code, attributes
    path = os.path.join(os.getcwd(), target)
    if not os.path.exists(path):
        raise NotFound(f"there is no script {target!r}")
    if archive := pkgutil.get_importer(path):  # a folder or a zip file
        _replace_first_import_path(path)
        if sys.path[0] != path:
            sys.path.insert(0, path)
        return _from_spec(archive.find_spec("__main__"), f"there is no __main__.py in {target!r}")
    _replace_first_import_path(os.path.dirname(os.path.realpath(path)))
    loader: Any
    if path.endswith(".pyc"):
        loader = SourcelessFileLoader("__main__", path)
        code = loader.get_code("__main__")
    else:
        loader = SourceFileLoader("__main__", path)
        code = loader.source_to_code(loader.get_data(path), path)
    return code, {"__file__": path, "__cached__": None, "__loader__": loader}


def _replace_first_import_path(path: str) -> None:
    """`python -m` has put the working directory there, unless it was run with -P or -I."""
    if not getattr(sys.flags, "safe_path", sys.flags.isolated):
        sys.path[0] = path


def _find_module(name: str) -> ModuleSpec | None:
    """A package stands for its `__main__` module."""
    try:
        spec = find_spec(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            return None
        raise  # one of the package's own imports has failed
    return find_spec(f"{name}.__main__") if spec is not None and spec.submodule_search_locations is not None else spec


def _from_spec(spec: ModuleSpec | None, complaint: str) -> tuple[CodeType, dict[str, Any]]:
    loader: Any = spec and spec.loader
    if spec is None or not hasattr(loader, "get_code") or (code := loader.get_code(spec.name)) is None:
        raise NotFound(complaint)
    attributes = {"__file__": spec.origin, "__cached__": spec.cached, "__package__": spec.parent}
    return code, {**attributes, "__loader__": loader, "__spec__": spec}


def _new_main_module(attributes: dict[str, Any]) -> ModuleType:
    """It stays in `sys.modules` until the process ends, where pickle and multiprocessing look. runpy's does not."""
    module = sys.modules["__main__"] = ModuleType("__main__")
    vars(module).update(attributes, __builtins__=builtins)
    if sys.version_info < (3, 14):  # later versions make it on demand
        module.__annotations__ = {}
    return module


if __name__ == "__main__":
    main()
