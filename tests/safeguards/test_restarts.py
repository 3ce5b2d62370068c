"""What one start of the method may take from the one before."""

import numpy as np

from sqpmethods import minimize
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
