"""rfsqp as published, against Table 1 of Lawrence and Tits."""

from collections import Counter

import pytest
from scipy.optimize import minimize

from sqpmethods import rfsqp

pytest.importorskip("casadi")
pytest.importorskip("optiprofiler")

from . import problems
from .problems.model import scipy_arguments

# The tolerance ε, the calls of the objective NF, the iterations IT, and the last objective.
TABLE_1 = {
    "HS12": (1e-6, 7, 7, -30.0),
    "HS29": (1e-5, 11, 10, -22.627417),
    "HS30": (1e-7, 18, 18, 1.0),
    "HS31": (1e-5, 9, 8, 6.0),
    "HS33": (1e-8, 4, 4, -4.0),
    "HS34": (1e-8, 8, 8, -0.83403245),
    "HS43": (1e-5, 9, 9, -44.0),
    "HS66": (1e-8, 8, 8, 0.51816327),
    "HS84": (1e-8, 4, 4, -5280335.1),
    "HS93": (1e-5, 13, 12, 135.07596),
    "HS113": (1e-3, 12, 12, 24.306210),
    "HS117": (1e-4, 20, 19, 32.348679),
}


def row_at_the_papers_stop(name):
    """The first row of the history that passes (4.1)."""
    epsilon = TABLE_1[name][0]
    arguments = scipy_arguments(problems.load(name), 1, sparse=False, calls=Counter())
    result = minimize(**arguments, method=rfsqp, tol=epsilon, options={"as_published": True, "history": True})
    return next(row for row in result.history if row["d_norm"] <= epsilon)


@pytest.fixture(scope="module")
def rows():
    return {name: row_at_the_papers_stop(name) for name in TABLE_1}


def test_the_iterations_are_within_one_of_the_table(rows):
    """The paper counts the iteration in which it stops."""
    differences = {name: row["nit"] + 1 - TABLE_1[name][2] for name, row in rows.items()}
    assert sum(abs(difference) <= 1 for difference in differences.values()) >= 9, differences


def test_the_calls_of_the_objective_are_within_one_of_the_table(rows):
    differences = {name: row["nfev"] - TABLE_1[name][1] for name, row in rows.items()}
    assert sum(abs(difference) <= 1 for difference in differences.values()) >= 9, differences


@pytest.mark.parametrize("name", TABLE_1)
def test_it_stops_at_the_published_objective(rows, name):
    assert rows[name]["fun"] == pytest.approx(TABLE_1[name][3], rel=1e-5)
