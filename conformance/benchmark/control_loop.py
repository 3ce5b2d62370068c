"""The section on a control loop, which solves nearly the same small problem at every step."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

import sqpmethods

from .bench import Bench
from .page import ratio, table
from .solvers import SLSQP

STEPS, HORIZON, INTERVAL = 40, 8, 0.3
MOST_PUSH, MOST_SPEED, PRICE_OF_PUSH = 1.0, 0.8, 0.1
# Each plant's acceleration without a push, by its position and speed; and the position that it starts from.
PLANTS: dict[str, tuple[Callable[[float, float], float], float]] = {
    "cart with drag": (lambda position, speed: -0.2 * speed, 2.0),
    "inverted pendulum": (lambda position, speed: np.sin(position), 0.8),
}
SOLVERS = {  # the method, and whether it is given the last result
    SLSQP: (SLSQP, False),
    "squid": (sqpmethods.squid, False),
    "squid with `warm_start`": (sqpmethods.squid, True),
}
HEADER = (
    "Plant",
    "Solver",
    "Successes",
    "Final distance from rest",
    "Calls",
    "Calls, over SLSQP's",
    "Time, over SLSQP's",
)


class Loop(NamedTuple):
    successes: int
    distance: float
    calls: int
    seconds: float


def control_loop(bench: Bench) -> str:
    lines = []
    for plant, loops in bench.each("control loops", _with_each, {plant: (plant,) for plant in PLANTS}).items():
        for solver, loop in loops.items():
            ratios = ratio(loop.calls / loops[SLSQP].calls), ratio(loop.seconds / loops[SLSQP].seconds)
            lines.append([plant, solver, f"{loop.successes} of {STEPS}", f"{loop.distance:.0e}", loop.calls, *ratios])
    return table(HEADER, lines, text_columns=2)


def _with_each(plant: str) -> dict[str, Loop]:
    return {solver: steer(plant, solver) for solver in SOLVERS}


def steer(plant: str, solver: str) -> Loop:
    """Brings the plant to rest. Each solve starts from the last plan, shifted by one step."""
    (acceleration, start), (method, is_warm) = PLANTS[plant], SOLVERS[solver]
    state, plan, results = (start, 0.0), np.zeros(HORIZON), []

    def path(pushes: np.ndarray) -> np.ndarray:
        (position, speed), states = state, []
        for push in pushes.tolist():
            speed += INTERVAL * (acceleration(position, speed) + push)
            position += INTERVAL * speed
            states.append((position, speed))
        return np.array(states)

    def cost(pushes: np.ndarray) -> float:
        return np.sum(path(pushes) ** 2) + PRICE_OF_PUSH * pushes @ pushes

    speed_limit = {"type": "ineq", "fun": lambda pushes: MOST_SPEED + path(pushes)[:, 1]}
    limits = {"bounds": Bounds(-MOST_PUSH, MOST_PUSH), "constraints": speed_limit}
    began = time.process_time()
    for _ in range(STEPS):
        options = {"warm_start": results[-1]} if is_warm and results else {}
        results.append(result := minimize(cost, plan, method=method, **limits, options=options))
        state, plan = path(result.x)[0].tolist(), np.append(result.x[1:], result.x[-1])
    successes, calls = sum(result.success for result in results), sum(result.nfev for result in results)
    return Loop(successes, np.hypot(*state), calls, time.process_time() - began)
