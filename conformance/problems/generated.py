"""Random problems of 2 to 30 variables, whose one solution is known by construction, with up to three awkward traits.

A problem is convex in hidden coordinates d, and meets the KKT conditions at d = 0. There its constraints have slopes
of about 1 and its objective a curvature of about 1: these are its natural units. The solver sees x, from which d
follows by a change of units and, in some draws, by a smooth invertible bend. So the problem may not be convex in x,
yet it has no other stationary point.
"""

from __future__ import annotations

import zlib
from collections import Counter
from typing import Any

import numpy as np
from scipy.optimize import Bounds

TRAITS = {
    "x_units": "each variable has a unit of 1e-9 to 1e9",
    "f_units": "the objective has a unit of 1e-9 to 1e9",
    "c_units": "each constraint has a unit of 1e-9 to 1e9",
    "f_offset": "the objective holds a constant of 1e3 to 1e10",
    "x_offset": "some variables lie 1e3 to 1e9 units from zero",
    "ill": "the curvatures differ by a factor of 1e4 to 1e8",
    "zero_f": "the least value is zero",
    "quartic": "the objective's Hessian is singular at the solution",
    "redundant": "some active constraints are repeated, or are sums of others",
    "weak": "some active constraints have a multiplier of zero",
    "vertex": "the solution is a vertex",
    "on_bound": "the start is on bounds",
    "at_solution": "the start is the solution",
    "zeros": "the start is zero, clipped to the bounds",
    "far": "the start is 1e2 to 1e4 units away",
    "nan": "the objective is NaN outside a ball that holds the start and the solution",
    "float32": "arguments and values pass through single precision",
    "rounded": "values are rounded to 4 to 8 decimals",
    "noise": "values have a repeatable error of 1e-10 to 1e-4",
    "kinks": "the objective has kinks at the solution",
    "infeasible": "one more constraint contradicts the others",
}
# No two traits of one group go together: they contradict each other, or would void the known answer.
EXCLUSIVE = [
    {"on_bound", "at_solution", "zeros", "far"},
    {"zeros", "x_offset"},
    {"zero_f", "f_offset"},
    {"vertex", "ill"},
    {"vertex", "quartic"},
    {"vertex", "weak"},
    {"infeasible", "nan"},
]
NEED_CONSTRAINTS = {"c_units", "redundant", "weak", "infeasible", "vertex"}
TOLERANCE = 1e-4  # On the gap and the violation of a right answer, in natural units.
ERROR_MULTIPLE = 10  # The tolerance is widened by this multiple of the error in the values that the solver saw.
FALSE_SUCCESS_MARGIN = 10  # A success is false beyond this multiple of the tolerance.
GRADIENTS_ALLOWED = 600  # A run is cut off after the calls that this many forward-difference gradients would take.


class OutOfCalls(Exception):
    """A function has been called too often."""


def draw_traits(seed: int, index: int) -> set[str]:
    rng = np.random.default_rng([seed, index, 0])
    count, chosen = rng.choice(4, p=[0.05, 0.25, 0.35, 0.35]), set()
    for name in rng.permutation(list(TRAITS)).tolist():
        if len(chosen) < count and all(len(group & {name, *chosen}) < 2 for group in EXCLUSIVE):
            chosen.add(name)
    return chosen


class Generated:
    """Each part has a random stream of its own, so that leaving a trait out changes little else."""

    def __init__(self, seed: int, index: int, traits: set[str]) -> None:
        self.seed, self.index, self.traits = seed, index, traits
        self.calls: Counter[str] = Counter()
        self.n = round(2 * 15 ** self._stream("n").random())
        self._build_bounds()
        self._build_constraints()
        self._build_objective()
        self._build_disguise()
        self._build_errors()
        self._build_start()

    def _stream(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.index, zlib.crc32(name.encode())])

    def _power(self, trait: str, low: float, high: float, otherwise: Any, size: int | None = None) -> Any:
        """A random power of ten if the problem has the trait."""
        return 10 ** self._stream(trait).uniform(low, high, size) if trait in self.traits else otherwise

    def _build_bounds(self) -> None:
        """The variables that are held lie on their lower bounds at the solution."""
        rng, n = self._stream("bounds"), self.n
        is_boxed = rng.random(n) < rng.choice([0.0, 0.5, 1.0])
        if "on_bound" in self.traits:
            is_boxed |= rng.random(n) < 0.7
            is_boxed[0] = True
        self.is_held = is_boxed & (rng.random(n) < 0.3) & (np.arange(n) > 0)
        self.lower = np.select([self.is_held, is_boxed], [0.0, -rng.uniform(0.3, 3, n)], -np.inf)
        self.upper = np.where(is_boxed & (rng.random(n) < 0.7), rng.uniform(0.3, 3, n), np.inf)

    def _count_constraints(self, rng: np.random.Generator, free: int) -> tuple[int, int, int]:
        """How many there are, how many of those are active, and how many of those are equalities."""
        if rng.random() > 0.7 and not self.traits & NEED_CONSTRAINTS:
            return 0, 0, 0
        active = free if "vertex" in self.traits else max(int(0.7 * rng.random() * free), 1)
        equal = int(active * rng.choice([0.0, 0.5, 1.0]))
        if self.traits & {"weak", "vertex"}:
            equal = min(equal, active - 1)
        return active + rng.integers(self.n // 2 + 2), active, equal

    def _build_constraints(self) -> None:
        """The concave rows slack + A d - curl d² / 2. The gradient `g` balances their multipliers and the bounds'."""
        rng, n, is_free = self._stream("constraints"), self.n, ~self.is_held
        free = np.count_nonzero(is_free)
        m, active, equal = self._count_constraints(rng, free)
        A = rng.standard_normal((m, n)) / np.sqrt(n)
        orthogonal = np.linalg.qr(rng.standard_normal((free, free))).Q  # it keeps the active rows well apart
        A[:active, is_free] = 0.3 * A[:active, is_free] + orthogonal[:active]
        A /= np.linalg.norm(A, axis=1, keepdims=True)
        is_equal, is_active = np.arange(m) < equal, np.arange(m) < active
        is_curved = (rng.random(m) < 0.5) & ~is_equal
        curl = np.where(is_curved[:, None], rng.random((m, n)), 0.0)
        y = np.where(is_active, rng.uniform(0.3, 2, m), 0.0) * np.where(is_equal, rng.choice([-1, 1], m), 1)
        z = np.where(self.is_held, rng.uniform(0.3, 2, n), 0.0)
        if "weak" in self.traits:
            y[equal::2], z[::2] = 0.0, 0.0
        self.g, self.multiplier_sum = y @ A + z, np.abs(y).sum()
        rows = np.column_stack([np.where(is_active, 0.0, rng.uniform(0.1, 2, m)), A, curl])
        if "redundant" in self.traits:  # a copy, a multiple or a sum, among active rows of one kind
            for i in rng.integers(active, size=rng.integers(1, 4)):
                other = rng.choice(np.flatnonzero(is_equal[:active] == is_equal[i]))
                rows = np.vstack([rows, rows[i] + rng.integers(2) * rows[other]])
                is_equal = np.append(is_equal, is_equal[i])
        if "infeasible" in self.traits:  # g d >= 0 on the feasible set; if g is zero, the same holds for an active row
            normal = self.g / np.linalg.norm(self.g) if self.g.any() else A[0]
            rows = np.vstack([rows, np.r_[-self._power("infeasible", -1.5, 0, 0), -normal, np.zeros(n)]])
            is_equal = np.append(is_equal, False)
        self.slack, self.A, self.curl, self.is_equal = rows[:, 0], rows[:, 1 : n + 1], rows[:, n + 1 :], is_equal

    def _build_objective(self) -> None:
        """g d, plus terms that are convex and least at d = 0: squares and fourth powers of Q d, and kinks in K d."""
        rng, n = self._stream("objective"), self.n
        self.Q = np.linalg.qr(rng.standard_normal((n, n))).Q
        weights = self._power("ill", 4, 8, 10.0) ** np.linspace(-0.5, 0.5, n)
        if "vertex" in self.traits:
            weights[:] = 0.0
        is_quartic = (rng.permutation(n) <= rng.integers(n)) & ("quartic" in self.traits)
        self.squares = np.where(is_quartic, 0.0, weights)
        self.fourths = weights * np.where(is_quartic, 1.0, rng.choice([0.0, 0.3]))
        self.least = 0.0 if "zero_f" in self.traits else rng.uniform(0.5, 5) * rng.choice([-1, 1])
        kinks = rng.integers(1, min(n, 5) + 1) if "kinks" in self.traits else 0
        self.K, self.tilt = rng.standard_normal((kinks, n)) / np.sqrt(n), rng.uniform(-0.7, 0.7, kinks)

    def _build_disguise(self) -> None:
        """Unbounded variables bend along others that do not bend, so the map is invertible and keeps the box."""
        rng, n = self._stream("disguise"), self.n
        is_bent = np.isinf(self.lower) & (rng.random(n) < 0.7) & (np.arange(n) > 0) & (rng.random() < 0.75)
        self.B = np.zeros((n, n))
        self.B[np.arange(n), rng.choice(np.flatnonzero(~is_bent), n)] = np.where(is_bent, rng.uniform(-2, 2, n), 0.0)
        self.centre = np.where(np.isfinite(self.lower) & (rng.random() < 0.5), -self.lower, rng.uniform(-3, 3, n))
        is_shifted = (rng.random(n) < 0.4) | (np.arange(n) == rng.integers(n))
        # Single precision cannot carry large offsets, so there they are small enough to leave a solvable problem.
        x_powers, f_powers = ((1, 2), (1, 3)) if "float32" in self.traits else ((3, 9), (3, 10))
        self.centre[is_shifted] += self._power("x_offset", *x_powers, 0.0)
        self.least += self._power("f_offset", *f_powers, 0.0)
        self.x_unit, self.f_unit = self._power("x_units", -9, 9, np.ones(n), n), self._power("f_units", -9, 9, 1.0)
        self.c_unit = self._power("c_units", -9, 9, np.ones(self.slack.size), self.slack.size)
        self.solution = self.centre * self.x_unit
        self.bounds = Bounds(self.solution + self.lower * self.x_unit, self.solution + self.upper * self.x_unit)

    def _build_errors(self) -> None:
        """The most by which a value near the solution can be off: by design, and by the rounding of x and of itself."""
        rng = self._stream("errors")
        self.noise, self.decimals = self._power("noise", -10, -4, 0.0), int(rng.integers(4, 9))
        self.has_rough_constraints, self.hides_float32 = rng.random(2) < 0.5
        eps = float(np.finfo(np.float32 if "float32" in self.traits else float).eps)
        roughness = self.noise + (10.0**-self.decimals if "rounded" in self.traits else 0.0)
        x_error = 3 * eps * np.linalg.norm(np.abs(self.centre) + 1)
        self.scale = 1 + np.linalg.norm(self.g) + np.linalg.norm(self.K, axis=1).sum()  # f's change over a unit move
        self.c_error = x_error + (roughness if self.has_rough_constraints else 0.0)
        self.f_error = roughness + eps * abs(self.least) + x_error * self.scale + x_error**2 * self.squares.max()
        self.f_error += self.multiplier_sum * self.c_error

    def _build_start(self) -> None:
        offset = self._stream("start").standard_normal(self.n) * self._power("far", 2, 4, 1.0)
        offset = np.clip(np.where(self.is_held, np.abs(offset), offset), 0.9 * self.lower, 0.9 * self.upper)
        if "on_bound" in self.traits:
            sides = [np.isfinite(self.upper) & (offset > 0), np.isfinite(self.lower)]
            offset = np.select(sides, [self.upper, self.lower], offset)
        start = self.solution if "at_solution" in self.traits else self.solution + offset * self.x_unit
        self.x0 = np.clip(0.0 if "zeros" in self.traits else start, self.bounds.lb, self.bounds.ub)
        self.middle = self.hidden(self.x0) / 2
        self.radius = 1.001 * np.linalg.norm(self.middle) + self._power("nan", -2, 0, np.inf)

    # The exact problem

    def hidden(self, x: np.ndarray) -> np.ndarray:
        offset = (x - self.solution) / self.x_unit
        return offset + self.B @ (np.hypot(1, offset) - 1)

    def gap(self, d: np.ndarray) -> float:
        squared, kinked = (self.Q @ d) ** 2, self.K @ d
        smooth = self.g @ d + squared @ (self.squares / 2 + self.fourths / 4 * squared)
        return smooth + np.abs(kinked).sum() + self.tilt @ kinked

    def rows(self, d: np.ndarray) -> np.ndarray:
        return self.slack + self.A @ d - self.curl @ (d * d) / 2

    def violation(self, d: np.ndarray) -> float:
        c = self.rows(d)
        return np.max(np.r_[0.0, np.where(self.is_equal, np.abs(c), -c), self.lower - d, d - self.upper])

    def verdict(self, x: np.ndarray, claim: str) -> str:
        """In the words of judge.py, but a right verdict of infeasibility is "solved" too."""
        is_infeasible, d = "infeasible" in self.traits, self.hidden(x)
        if claim != "success":
            return "solved" if is_infeasible and claim == "infeasible" else "failed"
        excess = self.violation(d) / (TOLERANCE + ERROR_MULTIPLE * self.c_error)
        if not is_infeasible:
            excess = np.maximum(excess, self.gap(d) / (TOLERANCE * self.scale + ERROR_MULTIPLE * self.f_error))
            if excess <= 1:
                return "solved"
        return "inexact" if excess <= FALSE_SUCCESS_MARGIN else "wrong"

    # What the solver sees

    def _read(self, x: np.ndarray, name: str) -> np.ndarray:
        self.calls[name] += 1
        if self.calls[name] > GRADIENTS_ALLOWED * (self.n + 1):
            raise OutOfCalls
        return self.hidden(x.astype(np.float32) if "float32" in self.traits else x)

    def _roughened(self, value: Any, d: np.ndarray) -> Any:
        if self.noise:
            phases = zlib.crc32(d.tobytes()) * (1.0 + np.arange(np.size(value)))
            value = value + self.noise * np.sin(phases).reshape(np.shape(value))
        return np.round(value, self.decimals) if "rounded" in self.traits else value

    def _written(self, value: Any) -> Any:
        if "float32" not in self.traits:
            return value
        return np.float32(value).astype(float if self.hides_float32 else np.float32)

    def _by_x(self, slopes: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The chain rule, from derivatives by d."""
        offset = (x - self.solution) / self.x_unit
        return (slopes + slopes @ self.B * (offset / np.hypot(1, offset))) / self.x_unit

    def _is_undefined(self, d: np.ndarray) -> bool:
        return "nan" in self.traits and np.linalg.norm(d - self.middle) > self.radius

    def fun(self, x: np.ndarray) -> float:
        if self._is_undefined(d := self._read(x, "fun")):
            return np.nan
        return self._written(self.f_unit * self._roughened(self.least + self.gap(d), d))

    def jac(self, x: np.ndarray) -> np.ndarray:
        if self._is_undefined(d := self._read(x, "jac")):
            return np.full(self.n, np.nan)
        t = self.Q @ d
        slopes = self.g + (self.squares * t + self.fourths * t**3) @ self.Q + (np.sign(self.K @ d) + self.tilt) @ self.K
        return self._written(self.f_unit * self._by_x(slopes, x))

    def _constraint(self, kind: str, which: np.ndarray, order: int) -> dict[str, Any]:
        def fun(x: np.ndarray) -> np.ndarray:
            values = self.rows(d := self._read(x, kind))[which]
            return self._written(
                self.c_unit[which] * (self._roughened(values, d) if self.has_rough_constraints else values)
            )

        def jac(x: np.ndarray) -> np.ndarray:
            slopes = (self.A - self.curl * self._read(x, f"{kind} jac"))[which]
            return self._written(self.c_unit[which, None] * self._by_x(slopes, x))

        return {"type": kind, "fun": fun, "jac": jac if order else None}

    def arguments(self, order: int) -> dict[str, Any]:
        """Those of `minimize`, with derivatives up to this order, which is 0 or 1."""
        kinds = {"eq": self.is_equal, "ineq": ~self.is_equal}
        return {
            "fun": self.fun,
            "x0": self.x0.copy(),
            "jac": self.jac if order else None,
            "bounds": self.bounds if np.isfinite(self.lower).any() else None,
            "constraints": [self._constraint(kind, which, order) for kind, which in kinds.items() if which.any()],
        }
