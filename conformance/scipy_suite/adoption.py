"""Makes a copy of scipy's test classes for each of our methods."""

import importlib
import inspect
import warnings

import pytest

import sqpmethods

from .selection import EXCLUDED


def adopt(module_name, only=None, swapped=("minimize",), methods=tuple(sqpmethods.METHODS)):
    """Classes such as `TestSLSQP_squid`, by name. The module's plain functions go into `TestFunctions_squid`.

    `only` names the classes or the tests that are wanted, and `swapped` the functions of scipy's that ours replace.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)
        try:
            module = importlib.import_module(f"scipy.optimize.tests.{module_name}")
        except ModuleNotFoundError as error:
            pytest.skip(f"this scipy was installed without its tests: {error}", allow_module_level=True)

    def is_wanted(name):
        title, _, test = name.rpartition("::")
        excluded = EXCLUDED.get(module_name, {}).keys() & {name, title, f"*::{test}"}
        return (only is None or name in only or title in only) and not excluded

    functions = {name: staticmethod(test) for name, test in _tests(module) if is_wanted(name)}
    classes = [type("TestFunctions", (), functions)]
    for title, original in vars(module).items():
        if title.startswith("Test") and inspect.isclass(original) and original.__module__ == module.__name__:
            hidden = {name: None for name, _ in _tests(original) if not is_wanted(f"{title}::{name}")}
            classes.append(type(title, (original,), hidden))
    return {
        f"{base.__name__}_{name}": type(
            base.__name__, (base,), {"swap": (module, method), "swapped_functions": swapped}
        )
        for name, method in sqpmethods.METHODS.items()
        if name in methods
        for base in classes
    }


def _tests(holder):
    return [(name, test) for name, test in inspect.getmembers(holder, callable) if name.startswith("test")]
