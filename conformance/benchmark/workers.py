"""The section on what the `workers` option gains for a slow function."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize

import sqpmethods

from .bench import Bench
from .page import figure, table

VARIABLES, WORKERS, SLEEP = 16, 8, 0.02


def slow_objective(x: np.ndarray) -> float:
    time.sleep(SLEEP)
    return float(np.sum((x - np.linspace(0, 1, VARIABLES)) ** 2))


def room_in_ball(x: np.ndarray) -> float:
    return float(1 - x @ x)


def _timed(method: Any, **options: Any) -> tuple[OptimizeResult, float]:
    ball = {"type": "ineq", "fun": room_in_ball}
    start = time.perf_counter()
    result = minimize(slow_objective, np.full(VARIABLES, 0.1), method=method, constraints=ball, options=options)
    return result, time.perf_counter() - start


def speed_up(bench: Bench) -> str:
    lines = []
    for name, method in sqpmethods.METHODS.items():
        bench.say(f"timing {name} with and without workers")
        (serial, alone), (parallel, shared) = _timed(method), _timed(method, workers=WORKERS)
        same = parallel.success and np.array_equal(serial.x, parallel.x)
        lines.append([name, serial.nfev, figure(alone / shared), "yes" if same else "no"])
    speed_up_heading = f"Speed-up with {WORKERS} workers, at {SLEEP * 1e3:g} ms a call"
    return table(["Method", "Objective calls", speed_up_heading, "Same answer with workers"], lines)
