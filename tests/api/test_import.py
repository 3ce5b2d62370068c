"""`import sqpmethods` loads what a small solve needs. The rest comes when it is first used."""

import pickle

import pytest

import sqpmethods
from tests.processes import run_python

SMALL_SOLVE = """
import sys, scipy.optimize
before = set(sys.modules)
import sqpmethods
assert sqpmethods.minimize(lambda x: x @ x, [1.0, 2.0], constraints={"type": "eq", "fun": lambda x: x[0] - 1}).success
print(*set(sys.modules) - before)
"""
NOT_NEEDED = ("sqpmethods._tools", "multiprocessing", "cloudpickle", "qpsolvers", "matplotlib", "scipy.stats")


@pytest.mark.slow
def test_a_small_solve_loads_no_tool_and_nothing_for_workers():
    loaded = run_python(SMALL_SOLVE).decode().split()
    assert "sqpmethods._solve" in loaded
    assert [name for name in loaded if name.startswith(NOT_NEEDED)] == []


@pytest.mark.parametrize("name", sqpmethods.__all__)
def test_a_public_name_is_listed_and_pickles_as_itself(name):
    assert name in dir(sqpmethods)
    assert pickle.loads(pickle.dumps(getattr(sqpmethods, name))) == getattr(sqpmethods, name)


def test_another_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="'sqpmethods' has no attribute 'argument_types'"):
        _ = sqpmethods.argument_types
