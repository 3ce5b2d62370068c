"""Why the method starts again, and what one start may take from the one before."""

import numpy as np
from scipy.optimize import rosen, rosen_der

from sqpmethods import Status, minimize
from sqpmethods._core.run import Run
from sqpmethods._safeguards.events import Reason, Restart


def finished_run(monkeypatch):
    runs, finish = [], Run.finish
    monkeypatch.setattr(Run, "finish", lambda run, decision: runs.append(run) or finish(run, decision))
    minimize(lambda x: x @ x, [1.0, 1.0], constraints={"type": "eq", "fun": lambda x: x.sum() - 2})
    return runs[0]


def test_a_cap_on_the_violation_lasts_for_one_start(monkeypatch):
    run = finished_run(monkeypatch)
    run.apply(Restart(Reason.LESS_VIOLATION, run.problem, run.point, max_violation=0.5))
    assert run.problem.max_violation == 0.5
    far = run.problem.evaluate(np.array([100.0, 100.0]))
    run.apply(Restart(Reason.PLATEAU, run.problem, far))
    assert run.problem.max_violation > far.v == 198


def test_a_new_low_is_judged_in_the_users_units(monkeypatch):
    run = finished_run(monkeypatch)
    run.apply(Restart(Reason.LOWER_POINT, run.problem, run.point))
    for factor in (2.0**-10, 2.0**10):
        other = run.problem.but(scales=run.problem.scales._replace(f=factor))
        assert run.is_new_low(other, other.evaluate(np.full(2, 0.9)))
        assert not run.is_new_low(other, other.evaluate(np.full(2, 1.1)))


def test_the_log_gives_each_restart_its_reason(capsys):
    """The gradient never points off the axis, which leads to a saddle."""
    result = minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [2.0, 0.0], options={"verbose": 2})
    assert np.allclose(np.abs(result.x), [0, 1], atol=1e-4)
    assert "Restart: the examination found a lower point.\n" in capsys.readouterr().out


def test_a_step_that_is_too_long_gives_way_to_central_differences(method):
    """Forward differences with this step vanish 0.005 short of the minimum."""
    result = minimize(lambda x: np.cosh(x - [1, 2]).sum(), [0.0, 0.0], method=method, options={"eps": 0.01})
    assert result.success
    assert np.allclose(result.x, [1, 2], atol=1e-3)


def test_central_differences_do_not_smooth_a_kink_over():
    result = minimize(lambda x: abs(x[0] - 1) + 2 * abs(x[1] - 2) + 1, [0.0, 0.0])
    assert result.termination["test"] == "bundle"


def test_the_norm_of_residuals_that_vanish_is_least_at_their_zero(method):
    result = minimize(lambda x: np.hypot(x[0] ** 2 - 2, 3 * (x[1] - x[0])), [1.0, 0.0], method=method)
    assert result.success
    assert np.allclose(result.x, np.sqrt(2), atol=1e-5)


def test_a_stall_beside_undefined_values_names_the_edge():
    """The least value, -√2, lies on the edge of the disc. The way down meets that edge elsewhere."""
    result = minimize(lambda x: x.sum() if x @ x <= 1 else np.nan, [0.7, -0.3])
    assert not result.success
    assert "fun is infinite or NaN" in result.message


def test_a_crawl_to_the_iteration_limit_names_the_wrong_derivative():
    def wrong(x):
        return rosen_der(x) * [1, 0.3]

    result = minimize(rosen, [-1.2, 1.0], jac=wrong, options={"maxiter": 25})
    assert result.status == Status.ITERATION_LIMIT
    assert "entry 1 of jac" in result.message


def test_rounded_values_are_found_within_a_curved_inequality_that_must_hold():
    """The differences at the centre are zero. The least value is -0.2, on the boundary."""
    ball = {"type": "ineq", "fun": lambda x: 0.01 - x @ x}
    result = minimize(lambda x: round(x.sum(), 5), np.zeros(4), method="rfsqp", constraints=ball)
    assert result.fun < -0.19
