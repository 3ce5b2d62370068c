"""Results that were pickled in each released format still open, report, plot and resume."""

import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import sqpmethods
from tests.checks import assert_solved
from tests.fixtures.make_result import PROBLEMS
from tests.problems import HS71


@pytest.fixture(params=sorted(Path(__file__).parents[1].glob("fixtures/v*")), ids=lambda folder: folder.name)
def stored(request, method):
    return pickle.loads((request.param / f"{method.__name__}.pickle").read_bytes())


@pytest.mark.parametrize("kind", PROBLEMS)
def test_it_resumes_where_it_stopped(stored, method, kind):
    arguments, solution = PROBLEMS[kind]
    result = minimize(**arguments, method=method, options={"warm_start": stored[kind], "history": True})
    assert_allclose(result.history[0]["fun"], stored[kind].history[-1]["fun"], rtol=1e-12)
    assert_solved(result, solution, 1e-3)


def test_it_prints_and_reports(stored):
    assert all("message" in str(result) for result in stored.values())
    assert all(sqpmethods.report(stored[kind]).startswith("ITERATION_LIMIT") for kind in PROBLEMS)
    text = sqpmethods.report(stored["solved"])
    assert text.startswith("SUCCESS")
    assert "0.55229" in text  # the product's multiplier, as Hock and Schittkowski give it
    assert_solved(stored["solved"], HS71.solution, 1e-4)


@pytest.mark.slow
def test_it_plots(stored):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    figure = sqpmethods.plot(*stored.values())
    assert [len(line.get_xdata()) for line in figure.axes[0].lines] == [len(each.history) for each in stored.values()]
    pyplot.close(figure)
