"""Random problems and random faults. In all of them success means a solution, and no call leaves the bounds."""

from contextlib import ExitStack
from unittest import mock

import daqp
import numpy as np
import piqp
import pytest
import qpsolvers
import quadprog
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from sqpmethods import Status
from tests.checks import assert_kkt, assert_solved, assert_status, slacks
from tests.derivatives import jacobian
from tests.problems import eq, ineq
from tests.random_problems import Quadratic, around_a_certificate, around_a_solution, positive_definite
from tests.spies import Spy, assert_within_bounds, watch

quick = settings(
    max_examples=12,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],  # a smaller seed is no simpler a problem
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
seeds, sizes, orders = st.integers(0, 2**32), st.integers(1, 6), st.integers(0, 2)
ATOL = 1e-3


def solve(problem, method, order):
    result, spies = watch(problem, method, order)
    assert_within_bounds(spies, problem.bounds)
    return result


@quick
@given(seed=seeds, n=sizes, order=orders)
def test_a_convex_qp_agrees_with_quadprog(method, seed, n, order):
    rng, origin = np.random.default_rng(seed), np.zeros(n)
    cost = Quadratic(origin, 3 * rng.normal(size=n), positive_definite(rng, n))
    problem = around_a_solution(rng, n, curved=False).but(f=cost)
    normals, offsets = jacobian(lambda x: slacks(problem, x), origin), slacks(problem, origin)
    equalities = 0 if problem.eq is None else problem.eq.offsets.size  # `slacks` lists each of these twice
    expected = quadprog.solve_qp(cost.matrix, -cost.slope, normals[equalities:].T, -offsets[equalities:], equalities)[0]
    assert_solved(solve(problem, method, order), expected, ATOL)


@quick
@given(seed=seeds, n=sizes, order=orders)
def test_a_known_kkt_point_is_found(method, seed, n, order):
    problem = around_a_solution(np.random.default_rng(seed), n)
    assert_solved(solve(problem, method, order), problem.solution, ATOL)


def test_success_on_a_nonconvex_problem_is_a_kkt_point(method):
    successes = []

    @quick
    @given(seed=seeds, n=st.integers(2, 5), order=orders)
    def check(seed, n, order):
        rng = np.random.default_rng(seed)
        problem = around_a_solution(rng, n)
        problem.f.matrix -= 2 * positive_definite(rng, n)
        problem.ineq.bends *= rng.choice([-1, 1], problem.ineq.bends.size)
        if problem.eq is not None:
            problem.eq.bends += 0.2
        result = solve(problem, method, order)
        assert result.status in (Status.SUCCESS, Status.INFEASIBLE), result.message  # the violation has local minima
        successes.append(result.success)
        if result.success:
            assert_kkt(problem, result.x, ATOL)

    check()
    assert np.mean(successes) >= 0.6


@pytest.mark.slow
@quick
@given(seed=seeds, n=sizes, order=orders, curved=st.booleans())
def test_a_known_certificate_means_infeasible(method, seed, n, order, curved):
    result = solve(around_a_certificate(np.random.default_rng(seed), n, curved), method, order)
    assert_status(result, Status.INFEASIBLE)


@quick
@given(seed=seeds, n=sizes, order=st.integers(0, 1))
def test_rescaling_keeps_the_answer(method, seed, n, order):
    rng = np.random.default_rng(seed)
    problem = around_a_solution(rng, n)
    units = 10 ** rng.uniform(-9, 9, n)

    def rescaled(function):
        if function is None:
            return None
        factors = 10 ** rng.uniform(-9, 9, np.shape(function(problem.x0)))
        return lambda z: factors * function(z / units)

    functions = {name: rescaled(getattr(problem, name)) for name in ("f", "eq", "ineq")}
    changed = problem.but(x0=problem.x0 * units, bounds=problem.bounds * units[:, None], **functions)
    result = solve(changed, method, order)
    result.x /= units
    assert_solved(result, problem.solution, ATOL)


@quick
@given(seed=seeds, n=sizes, order=orders)
def test_reordering_and_duplicating_constraints_keeps_the_answer(method, seed, n, order):
    rng = np.random.default_rng(seed)
    problem = around_a_solution(rng, n)

    def shuffled(group):
        return group[rng.permutation(np.repeat(np.arange(group.offsets.size), rng.integers(1, 4, group.offsets.size)))]

    changed = problem.but(ineq=shuffled(problem.ineq), eq=problem.eq and shuffled(problem.eq))
    assert_solved(solve(changed, method, order), problem.solution, ATOL)


@quick
@given(seed=seeds, n=sizes)
def test_restating_constraints_keeps_the_answer(method, seed, n):
    rng = np.random.default_rng(seed)
    problem = around_a_solution(rng, n, curved=False)

    def restated(constraint, upper):
        level = constraint.normals @ constraint.centre - constraint.offsets
        forms = [
            (ineq if upper else eq)(constraint),
            LinearConstraint(constraint.normals, level, level + upper),
            LinearConstraint(-constraint.normals, -level - upper, -level),
            NonlinearConstraint(constraint, 0, upper),
            NonlinearConstraint(lambda x: 5 - constraint(x), 5 - upper, 5),
        ]
        return forms[rng.integers(len(forms))]

    groups = [(group, upper) for group, upper in ((problem.ineq, np.inf), (problem.eq, 0)) if group is not None]
    constraints = [restated(group[[i]], upper) for group, upper in groups for i in range(group.offsets.size)]
    cost = Spy(problem.f)
    result = minimize(cost, problem.x0, method=method, bounds=problem.bounds, constraints=constraints)
    assert_solved(result, problem.solution, ATOL)
    assert_within_bounds({"fun": cost}, problem.bounds)


class Faulty(Spy):
    """Does `fault` to its value from its k-th call, once or for ever."""

    def __init__(self, function, k, fault, lasting=False):
        super().__init__(function)
        self.k, self.fault, self.lasting = k, fault, lasting

    def __call__(self, x):
        value, count = super().__call__(x), len(self.points)
        return self.fault(value) if count == self.k or (self.lasting and count > self.k) else value


def with_fault(problem, order, target, *fault):
    """The arguments with one function made faulty, and that function."""
    arguments = problem.arguments(order)
    holder = arguments if target.startswith("objective") else vars(arguments["constraints"][-1])
    part = "jac" if order and target.endswith("derivative") else "fun"
    holder[part] = Faulty(holder[part], *fault)
    return arguments, holder[part]


targets = st.sampled_from(["objective", "objective derivative", "constraint", "constraint derivative"])


@pytest.mark.slow
def test_nan_from_the_kth_call_gives_a_solution_or_a_failure(method):
    successes = []

    @settings(quick, max_examples=25)
    @given(seed=seeds, order=st.integers(0, 1), target=targets, k=st.integers(1, 12), lasting=st.booleans())
    @example(seed=1669216, order=1, target="objective", k=4, lasting=True)
    @example(seed=1, order=0, target="objective", k=6, lasting=False)
    @example(seed=2, order=1, target="objective", k=3, lasting=False)
    @example(seed=3, order=0, target="constraint", k=6, lasting=False)
    @example(seed=4, order=1, target="constraint", k=3, lasting=False)
    def check(seed, order, target, k, lasting):
        problem = around_a_solution(np.random.default_rng(seed), 3)
        arguments, faulty = with_fault(problem, order, target, k, lambda value: value * np.nan, lasting)
        result = minimize(**arguments, method=method)
        assert_within_bounds({target: faulty}, problem.bounds)
        assert np.isfinite(result.x).all()
        successes.append(result.success)
        if result.success:
            assert_solved(result, problem.solution, ATOL)
        else:
            assert result.status in (Status.STALLED, Status.EVALUATION_ERROR), result.message
            assert len(faulty.points) >= k

    check()
    assert sum(successes) >= 4  # a single NaN after the start, as in the examples, must not end the run


@quick
@given(seed=seeds, order=st.integers(0, 1), target=targets, share=st.floats(0, 1))
def test_an_exception_at_the_kth_call_passes_through(method, seed, order, target, share):
    problem, error = around_a_solution(np.random.default_rng(seed), 3), ArithmeticError("from the model")
    arguments, sound = with_fault(problem, order, target, 0, None)
    minimize(**arguments, method=method)
    k = max(1, round(share * len(sound.points)))
    arguments, faulty = with_fault(problem, order, target, k, mock.Mock(side_effect=error))
    with pytest.raises(ArithmeticError) as caught:
        minimize(**arguments, method=method)
    assert caught.value is error
    assert len(faulty.points) == k


@pytest.mark.slow
def test_back_ends_that_fail_at_random_give_a_solution_or_a_stall(method):
    successes = []

    @quick
    @given(seed=seeds, order=orders, rate=st.sampled_from([0.1, 0.5, 0.9]))
    def check(seed, order, rate):
        rng = np.random.default_rng(seed)
        problem = around_a_solution(rng, 3)

        def unreliable(function):
            def call(*args, **keywords):
                if rng.random() < rate:
                    raise RuntimeError("the back end failed")
                return function(*args, **keywords)

            return call

        with ExitStack() as stack:
            for module, name in (
                (daqp, "solve"),
                (daqp, "Model"),
                (qpsolvers, "solve_problem"),
                (piqp, "SparseSolver"),
            ):
                stack.enter_context(mock.patch.object(module, name, unreliable(getattr(module, name))))
            result = solve(problem, method, order)
        successes.append(result.success)
        if result.success or rate == 0.1:
            assert_solved(result, problem.solution, ATOL)
        else:
            assert_status(result, Status.STALLED)

    check()
    assert np.mean(successes) >= 0.4
