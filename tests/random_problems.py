"""Random problems whose answers are known by construction."""

from dataclasses import dataclass

import numpy as np

from .problems import Problem


@dataclass
class Rows:
    """The concave functions offsets + normals @ (x - centre) - bends * |x - centre|²."""

    centre: np.ndarray
    offsets: np.ndarray
    normals: np.ndarray
    bends: np.ndarray

    def __call__(self, x):
        step = x - self.centre
        return self.offsets + self.normals @ step - self.bends * (step @ step)

    def __getitem__(self, chosen):
        return Rows(self.centre, self.offsets[chosen], self.normals[chosen], self.bends[chosen])


@dataclass
class Quadratic:
    centre: np.ndarray
    slope: np.ndarray
    matrix: np.ndarray

    def __call__(self, x):
        step = x - self.centre
        return self.slope @ step + 0.5 * (step @ (self.matrix @ step))


def positive_definite(rng, n):
    factor = rng.normal(size=(n, n))
    return factor @ factor.T / n + 0.5 * np.eye(n)


def around_a_solution(rng, n, curved=True):
    """A strictly convex problem with at most n active limits, for which `solution` meets the KKT conditions."""
    solution = rng.uniform(-2, 2, n)
    equalities, active, on_bounds, _ = rng.multinomial(n, [0.2, 0.35, 0.2, 0.25])
    count = active + rng.integers(1, 4)
    offsets = np.where(np.arange(count) < active, 0.0, rng.uniform(0.3, 2, count))
    rows = Rows(solution, offsets, rng.normal(size=(count, n)), curved * rng.uniform(0, 0.5, count))
    planes = Rows(solution, np.zeros(equalities), rng.normal(size=(equalities, n)), np.zeros(equalities))
    sides = np.where(np.arange(n) < on_bounds, rng.choice([-1, 1], n), 0)
    lower, upper = solution - rng.uniform(0.5, 3, n) * (sides != -1), solution + rng.uniform(0.5, 3, n) * (sides != 1)
    slope = rng.uniform(0.2, 2, active) @ rows.normals[:active] + rng.normal(size=equalities) @ planes.normals
    cost = Quadratic(solution, slope - sides * rng.uniform(0.2, 2, n), positive_definite(rng, n))
    bounds = np.column_stack([lower, upper]).tolist()
    return Problem(cost, rng.uniform(lower, upper), planes if equalities else None, rows, bounds, solution)


def around_a_certificate(rng, n, curved=True):
    """An infeasible problem: a positive combination of its first rows is negative everywhere."""
    centre, guilty = rng.uniform(-1, 1, n), rng.integers(2, n + 2)
    count = guilty + rng.integers(0, 4)
    weights, normals, offsets = rng.uniform(0.5, 2, guilty), rng.normal(size=(count, n)), rng.uniform(0.5, 3, count)
    normals[0] = -weights[1:] @ normals[1:guilty] / weights[0]
    offsets[:guilty] = -rng.uniform(0.1, 1, guilty)
    rows = Rows(centre, offsets, normals, curved * rng.uniform(0, 0.5, count))
    cost = Quadratic(centre, rng.normal(size=n), positive_definite(rng, n))
    return Problem(cost, rng.uniform(-4, 4, n), ineq=rows, bounds=[(-4, 4)] * n)
