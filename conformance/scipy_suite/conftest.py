"""Puts the swap in place around each adopted test."""

import pytest
import scipy.optimize

from .swap import REPLACED, Swap


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if not _is_for_another_solver(item)]
    for item in filter(_is_adopted, items):  # a known bug of scipy's solvers is no excuse for ours
        item.own_markers[:] = [mark for mark in item.own_markers if mark.name != "xfail"]


def _is_adopted(item):
    return hasattr(getattr(item, "cls", None), "swap")


def _is_for_another_solver(item):
    if not _is_adopted(item) or not hasattr(item, "callspec") or "minimize" not in item.cls.swapped_functions:
        return False
    name = item.callspec.params.get("method")
    return isinstance(name, str) and name.lower() not in REPLACED


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    module, method = item.cls.swap
    swap = Swap(method)
    originals = {name: getattr(scipy.optimize, name) for name in item.cls.swapped_functions}
    with pytest.MonkeyPatch.context() as patch:
        for holder in (scipy.optimize, module):
            for name, original in originals.items():
                if getattr(holder, name, None) is original:
                    patch.setattr(holder, name, getattr(swap, name))
        yield
    if not swap.reached:
        pytest.skip("never reaches a solver that ours replaces, so a pass would prove nothing")
