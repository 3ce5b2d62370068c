"""`sensitivity` against closed forms, and against solving again at moved parameters."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from sqpmethods import minimize, sensitivity
from tests.spies import Spy


def slopes_at(problem, p, x0, **keywords):
    result = minimize(x0=x0, **problem(np.array(p, dtype=float)), **keywords)
    assert result.success, result.message
    return sensitivity(problem, p, result)


def hs71(order):
    """Hock and Schittkowski's problem 71, with parameters in the objective, a constraint, two limits and a bound."""

    def problem(p):
        def fun(x, weight):
            return x[0] * x[3] * x[:3].sum() + weight * x[2]

        def jac(x, weight):
            return np.array([x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + weight, x[0] * x[:3].sum()])

        product = NonlinearConstraint(np.prod, p[1], np.inf, (lambda x: x.prod() / x) if order else "2-point")
        sphere = NonlinearConstraint(lambda x: x @ x + p[4] * x[1], p[2], p[2])
        if order:
            sphere.jac = lambda x: 2 * x + [0, p[4], 0, 0]
        if order == 2:
            sphere.hess = lambda x, v: 2 * v * np.eye(4)
        constraints = [product, LinearConstraint(np.ones(4), 0, 50 + p[0]), sphere]
        bounds = Bounds([p[3], 1, 1, 1], 5)
        return {
            "fun": fun,
            "args": (p[0],),
            "jac": jac if order else None,
            "bounds": bounds,
            "constraints": constraints,
        }

    return problem


HS71_PARAMETERS = np.array([1, 25, 40, 1, 0.0])


@pytest.fixture(scope="module")
def by_solving_again():
    def fields(p):
        result = minimize(x0=[1.1, 4.7, 3.8, 1.4], tol=1e-12, **hs71(2)(p))
        return np.concatenate([result.x, [result.fun], *result.v])

    steps = 1e-3 * np.eye(5)
    return np.column_stack([fields(HS71_PARAMETERS + step) - fields(HS71_PARAMETERS - step) for step in steps]) / 2e-3


def test_agrees_with_solving_again(method, order, by_solving_again):
    slopes = slopes_at(hs71(order), HS71_PARAMETERS, [1, 5, 5, 1], method=method)
    assert [part.shape for part in slopes.v] == [(1, 5), (1, 5), (1, 5), (4, 5)]
    assert_allclose(np.vstack([slopes.x, slopes.fun, *slopes.v]), by_solving_again, atol=2e-3 if order == 0 else 2e-4)


@pytest.mark.parametrize("p", [0.0, 1e-13, 1e-3, 7.0, 1e4])
def test_a_parameter_of_any_size_that_matters_on_a_scale_of_one(p):
    def problem(q):
        return {"fun": lambda x: 3 + (x[0] - 1 - np.sin(q[0])) ** 2}

    assert_allclose(slopes_at(problem, [p], [0.5]).x, [[np.cos(p)]], rtol=1e-4)


def test_a_tiny_parameter_that_matters_on_its_own_scale():
    def problem(q):
        return {"fun": lambda x: (x[0] - np.log(q[0])) ** 2}

    assert_allclose(slopes_at(problem, [1e-9], [1.0]).x, [[1e9]], rtol=1e-5)


def test_a_variable_that_a_parameter_fixes():
    """x[0] is p[0], and x[1] is twice that."""

    def problem(p):
        return {"fun": lambda x: (x[0] - 1) ** 2 + (x[1] - 2 * x[0]) ** 2, "bounds": [(p[0], p[0]), (-9, 9)]}

    slopes = slopes_at(problem, [0.0], [0, 1])
    assert_allclose(slopes.x, [[1], [2]], rtol=1e-5)
    assert_allclose(slopes.fun, [-2], rtol=1e-5)


def test_no_function_is_called_outside_the_moved_bounds_or_keep_feasible():
    calls = []

    def problem(p):
        def fun(x):
            calls.append(x[2] >= p[1] and x[:2] @ x[:2] <= p[0] ** 2)
            return (x[0] - 3) ** 2 + (x[1] - 4) ** 2 + x[2] ** 2

        disc = NonlinearConstraint(lambda x: x[:2] @ x[:2], -np.inf, p[0] ** 2, keep_feasible=True)
        return {"fun": fun, "bounds": [(-9, 9), (-9, 9), (p[1], 9)], "constraints": disc}

    slopes = slopes_at(problem, [1, 2], [0, 0, 3])
    assert all(calls)
    assert_allclose(slopes.x, [[0.6, 0], [0.8, 0], [0, 1]], atol=1e-4)
    assert_allclose(slopes.fun, [-8, 4], rtol=1e-4)


def test_a_linear_programme_follows_its_vertex():
    def problem(p):
        return {"fun": lambda x: -x[0] - p[2] * x[1], "constraints": LinearConstraint([[1, 1], [1, 3]], -np.inf, p[:2])}

    slopes = slopes_at(problem, [4, 6, 2], [0, 0])
    inverse = np.linalg.inv([[1, 1], [1, 3]])
    assert_allclose(slopes.x, np.column_stack([inverse, [0, 0]]), atol=1e-6)
    assert_allclose(slopes.v[0], np.column_stack([np.zeros((2, 2)), inverse[1]]), atol=1e-5)
    assert_allclose(slopes.fun, [-0.5, -0.5, -1], rtol=1e-5)


def discs(count, order, repeated=0, unused=0):
    """The nearest points, of discs of radius p[0], to p[1] times some targets. Half of these lie within their discs."""
    angles, n = np.arange(count), 2 * count + unused
    targets = np.array([np.cos(angles), np.sin(angles)]) * np.where(angles % 2, 3.0, 0.5)
    rows = np.append(angles, np.ones(repeated, dtype=int))
    weights = np.append(np.ones(2 * count), np.zeros(unused))

    def jacobian(x):
        columns = np.append(rows, rows + count)
        return sp.csr_array((2 * x[columns], (np.tile(np.arange(rows.size), 2), columns)), shape=(rows.size, n))

    def problem(p):
        goal = np.append(p[1] * targets, np.zeros(unused))
        within = NonlinearConstraint(lambda x: x[rows] ** 2 + x[rows + count] ** 2, -np.inf, p[0] ** 2)
        if order:
            within.jac = jacobian
        keywords = {"fun": lambda x: weights @ (x - goal) ** 2, "jac": lambda x: 2 * weights * (x - goal)}
        return {
            **keywords,
            "constraints": within,
            "hess": (lambda x: sp.diags_array(2 * weights)) if order == 2 else None,
        }

    is_outside = np.tile(angles % 2 == 1, 2)
    exact = np.column_stack([np.where(is_outside, targets.ravel() / 3, 0), np.where(is_outside, 0, targets.ravel())])
    return problem, np.full(n, 0.1), exact


def test_a_sparse_problem(order):
    problem, x0, exact = discs(300, order)
    result = minimize(x0=x0, **problem([1, 1]))
    spies = []

    def watched(p):
        spies.append(Spy(problem(p)["jac"]))
        return {**problem(p), "jac": spies[-1]}

    assert_allclose(sensitivity(watched, [1, 1], result).x, exact, atol=1e-4)
    assert sum(len(spy.points) for spy in spies) < 100


@pytest.mark.parametrize("count", [2, 300], ids=["dense", "sparse"])
def test_dependent_constraints_are_named(count):
    problem, x0, exact = discs(count, 2, repeated=1)
    with pytest.warns(OptimizeWarning) as caught:
        slopes = slopes_at(problem, [1, 1], x0)
    assert "dependent" in str(caught[0].message) or "weakly active" in str(caught[0].message)
    assert "constraints[0]" in str(caught[0].message)
    assert_allclose(slopes.x, exact, atol=1e-4)


@pytest.mark.parametrize("count", [2, 300], ids=["dense", "sparse"])
def test_a_direction_without_curvature_is_named(count):
    problem, x0, exact = discs(count, 2, unused=1)
    with pytest.warns(OptimizeWarning, match=rf"not unique.*\(x\[{2 * count}\]: 1\)"):
        assert_allclose(slopes_at(problem, [1, 1], x0).x[:-1], exact, atol=1e-4)


def test_a_weakly_active_bound_is_named():
    def problem(p):
        return {"fun": lambda x: (x[0] - p[0]) ** 2, "jac": lambda x: 2 * (x - p), "bounds": [(0, 9)]}

    with pytest.warns(OptimizeWarning, match=r"one-sided.*x\[0\] \(lower\)"):
        assert_allclose(slopes_at(problem, [0], [1]).x, [[1]], rtol=1e-6)


def test_bad_input_is_named():
    problem, p = hs71(1), HS71_PARAMETERS
    result = minimize(x0=[1, 5, 5, 1], **problem(p))
    for arguments, error, words in [
        ((problem(p), p, result), TypeError, "problem must be callable"),
        ((lambda q: problem(q)["fun"], p, result), TypeError, "problem must return a dict"),
        ((lambda q: {**problem(q), "constraint": ()}, p, result), TypeError, "the key 'constraint'"),
        ((problem, [p], result), ValueError, "p must be a vector"),
        ((problem, p + np.eye(5)[0], result), ValueError, "result is not a solution of this problem"),
        ((problem, p + np.eye(5)[2], result), ValueError, "result is not a solution of this problem"),
        (
            (problem, p, minimize(x0=[1, 5, 5, 1], options={"maxiter": 1}, **problem(p))),
            ValueError,
            "must be a success",
        ),
    ]:
        with pytest.raises(error, match=words):
            sensitivity(*arguments)


@pytest.mark.parametrize(("centre", "width"), [(6562.8, 0.05), (1.7e9, 3600), (0, 1e-6)])
@pytest.mark.parametrize("is_odd", [False, True])
def test_a_parameter_that_matters_over_a_tiny_part_of_its_size(centre, width, is_odd):
    """The best x follows the centre of a narrow line, or steps up with it while the objective's value stays put."""

    def problem(p):
        if is_odd:
            return {"fun": lambda x: x[0] ** 2 / 2 - x[0] * np.tanh((p[0] - centre) / width), "bounds": [(-2, 2)]}
        bounds = [(centre - 4 * width, centre + 4 * width)]
        return {"fun": lambda x: -np.exp(-0.5 * ((x[0] - p[0]) / width) ** 2), "bounds": bounds}

    slopes = slopes_at(problem, [centre], [1.0 if is_odd else centre + width / 2])
    assert_allclose(slopes.x, [[1 / width if is_odd else 1]], rtol=1e-3)


def test_a_kink_in_a_parameter_is_named():
    def problem(p):
        return {"fun": lambda x: (x[0] - p[0] - abs(p[1] - 1)) ** 2}

    with pytest.warns(OptimizeWarning, match=r"may be wrong.* in p\[1\]\.$"):
        slopes_at(problem, [2, 1], [0.0])


def coupled(n, coupling, calls):
    """Every x is p / (1 + coupling)."""

    def problem(p):
        def fun(x):
            calls.append("fun")
            return np.sum((x - p[0]) ** 2) + coupling * x.sum() ** 2 / n

        return {"fun": fun, "jac": lambda x: 2 * (x - p[0] + coupling * x.mean())}

    return problem


def test_the_calls_for_a_diagonal_hessian_do_not_grow_with_its_size():
    calls = []
    result = minimize(x0=np.zeros(3000), **coupled(3000, 0, [])([1.0]))
    assert_allclose(sensitivity(coupled(3000, 0, calls), [1], result).x, 1, rtol=1e-5)
    assert len(calls) < 1200


def test_a_full_hessian_is_factored_as_such_or_else_refused():
    assert_allclose(slopes_at(coupled(500, 1, []), [1], np.zeros(500)).x, 0.5, rtol=1e-5)
    with pytest.raises(ValueError, match="5,001 variables, but the Hessian is full"):
        slopes_at(coupled(5001, 1, []), [1], np.zeros(5001))
