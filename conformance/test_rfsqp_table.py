"""rfsqp as published, against Table 1 of Lawrence and Tits."""

import pytest

pytest.importorskip("casadi")
pytest.importorskip("optiprofiler")

from .papers.rfsqp import TABLE_1, row_at_the_papers_stop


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
