"""`plot` draws the histories that it is given."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqpmethods import plot, rfsqp, squid
from tests.problems import DISC, HS71, UNIQUE

matplotlib = pytest.importorskip("matplotlib")


@pytest.fixture(autouse=True)
def _no_windows():
    matplotlib.use("Agg")
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")


def curves(axes):
    return [line for line in axes.lines if not line.get_label().startswith("_")]


def test_three_panels_show_the_history(method):
    result = HS71.solve(method, history=True)
    figure = plot(result)
    assert [axes.get_ylabel() for axes in figure.axes] == ["objective", "violation", "optimality"]
    assert [axes.get_yscale() for axes in figure.axes] == ["linear", "log", "log"]
    for axes, key in zip(figure.axes, ("fun", "violation", "optimality"), strict=True):
        (curve,) = curves(axes)
        values = np.array([row[key] for row in result.history])
        assert list(curve.get_xdata()) == list(range(result.nit + 1))
        assert_allclose(curve.get_ydata()[values > 0], values[values > 0])


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.slow
def test_several_runs_are_told_apart_and_render():
    runs = [(HS71, squid), (DISC, squid), (UNIQUE, rfsqp)]
    figure = plot(*(problem.solve(method, history=True) for problem, method in runs))
    labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert len(set(labels)) == 3
    assert "rfsqp" in labels[2]
    assert [len(curves(axes)) for axes in figure.axes] == [3, 3, 3]
    figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_a_violation_of_zero_is_visible_on_its_logarithmic_axis():
    axes = plot(DISC.solve(rfsqp, history=True)).axes[1]
    bottom, top = axes.get_ylim()
    assert all(0 < bottom < value < top for value in curves(axes)[0].get_ydata())


def test_a_result_without_history_says_how_to_get_one():
    with pytest.raises(ValueError, match=r"results\[1\].*'history': True"):
        plot(DISC.solve(squid, history=True), DISC.solve(squid))
