"""The measurement of departures."""

import pytest
from scipy.optimize import minimize

pytest.importorskip("casadi")
pytest.importorskip("optiprofiler")

from .comparison import Timeout, Unchanged, time_limit
from .departures import SHARED, departures, main, variants, without

ROSENBROCK = {"fun": lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, "x0": [-1.2, 1]}


def test_it_finds_replaced_steps_and_changed_constants():
    found = departures("stabilized")
    assert {"trial_points", "initial_regularization"} <= set(found)
    assert not {"iterate", "line_search", "beta", "min_regularization", "Constants"} & set(found)


def test_with_nothing_set_back_it_is_the_default(method):
    ours, default = (minimize(**ROSENBROCK, method=each) for each in (without(method.__name__, []), method))
    assert (ours.nfev, list(ours.x)) == (default.nfev, list(default.x))


@pytest.mark.parametrize(
    ("undone", "expected"), [([], 1e-8), (["regularization"], 1e-10), (["initial_regularization"], 1e-4)]
)
def test_a_step_or_a_constant_is_really_set_back(undone, expected):
    """Only the default's update of μᴿ has a floor."""
    group = [departures("stabilized")[name] for name in undone]
    options = {"history": True, "min_regularization": 1e-8}
    assert minimize(**ROSENBROCK, method=without("stabilized", group), options=options).history[0]["mu"] == expected


def test_only_runs_that_called_the_step_are_repeated():
    """A run without Hessians never convexifies one, and its SR1 updates change it."""
    methods = variants("squid", {name: [SHARED[name]] for name in ("convexification", "sr1")})
    default = minimize(**ROSENBROCK, method=methods["default"])
    assert minimize(**ROSENBROCK, method=methods["sr1"]).nfev != default.nfev
    with pytest.raises(Unchanged):
        minimize(**ROSENBROCK, method=methods["convexification"])


def test_the_table(capsys):
    main(["stabilized", "curvature_length", "--runs", "hs:1", "--only", "HS6", "HS71"])
    assert "| none | 2 of 2 | 2 of 2 |\n| `curvature_length` | same | same |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["iterate"], "no departure iterate"),
        (["--runs", "hs"], "SET:ORDER"),
        (["--runs", "sh:1"], "no set is named 'sh'"),
        (["--only", "HS0"], "no problem HS0"),
        (["--limit", "0"], "--limit"),
    ],
)
def test_bad_arguments_are_named(words, expected, capsys):
    with pytest.raises(SystemExit):
        main(["stabilized", *words])
    assert expected in capsys.readouterr().err.splitlines()[-1]


def test_the_time_limit_ends_a_loop():
    with pytest.raises(Timeout), time_limit(0.01):
        while True:
            pass
