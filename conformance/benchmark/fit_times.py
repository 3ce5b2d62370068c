"""The section on what fits of several sizes cost, beside scipy's functions of the same names."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from types import ModuleType

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.spatial.transform import Rotation

import sqpmethods

from .bench import Bench
from .page import ratio, table

Fit = Callable[[ModuleType], int]  # fits with that module's functions, and returns the calls of the model
HEADER = ("Fit", "Calls: scipy, ours", "Time, ours / scipy", "Peak memory, ours / scipy")


def counted(solve: Callable[[ModuleType, Callable[..., np.ndarray]], object], model: Callable[..., np.ndarray]) -> Fit:
    def fit(module: ModuleType) -> int:
        calls = []
        solve(module, lambda *arguments: calls.append(None) or model(*arguments))
        return len(calls)

    return fit


def tiny_fits() -> Fit:
    rng, t = np.random.default_rng(0), np.linspace(0.1, 2, 8)
    rows = rng.uniform(1, 3, (100, 1)) * np.exp(-rng.uniform(0.5, 2, (100, 1)) * t) + rng.normal(0, 0.02, (100, 8))
    return counted(
        lambda module, model: [module.curve_fit(model, t, y, [y[0], 1], method="trf") for y in rows],
        lambda t, height, rate: height * np.exp(-rate * t),
    )


def long_record(points: int) -> Fit:
    def peak(t: np.ndarray, level: float, height: float, centre: float, width: float) -> np.ndarray:
        return level + height * np.exp(-(((t - centre) / width) ** 2))

    t = np.linspace(0, 10, points)
    y = peak(t, 0.5, 3, 4, 0.7) + np.random.default_rng(0).normal(0, 0.1, points)
    return counted(lambda module, model: module.curve_fit(model, t, y, [0, 2, 4.3, 1]), peak)


def shared_rate(curves: int = 80) -> Fit:
    """One rate for all curves, and a height and a level for each."""
    rng, t = np.random.default_rng(0), np.linspace(0, 5, 30)

    def model(z: np.ndarray) -> np.ndarray:
        return (z[1 : curves + 1, None] * np.exp(-z[0] * t) + z[curves + 1 :, None]).ravel()

    y = model(np.append(0.8, rng.uniform(1, 3, 2 * curves))) + rng.normal(0, 0.05, curves * t.size)
    own = sp.kron(sp.eye(curves), np.ones((t.size, 1)))
    pattern, x0 = sp.hstack([np.ones((y.size, 1)), own, own]), np.ones(2 * curves + 1)
    return counted(lambda module, fun: module.least_squares(fun, x0, jac_sparsity=pattern), lambda z: model(z) - y)


def bundle_adjustment(cameras: int = 8, points: int = 150) -> Fit:
    """Each camera has a rotation vector and a shift, and sees every point. The frame is free."""
    rng, (camera, point) = np.random.default_rng(0), np.indices((cameras, points)).reshape(2, -1)

    def images(z: np.ndarray) -> np.ndarray:
        poses, places = z[: 6 * cameras].reshape(-1, 6)[camera], z[6 * cameras :].reshape(-1, 3)[point]
        seen = Rotation.from_rotvec(poses[:, :3]).apply(places) + poses[:, 3:]
        return (500 * seen[:, :2] / (seen[:, 2:] + 10)).ravel()

    truth = np.append(rng.normal(0, 0.3, 6 * cameras), rng.normal(0, 1, 3 * points))
    y, x0 = images(truth) + rng.normal(0, 1, 2 * camera.size), truth + rng.normal(0, 0.03, truth.size)
    pattern = sp.hstack(
        [sp.kron(sp.eye(k, format="csr")[i], np.ones((2, w))) for k, i, w in ((cameras, camera, 6), (points, point, 3))]
    )
    settings = {"jac_sparsity": pattern, "x_scale": "jac", "ftol": 1e-4}
    return counted(lambda module, fun: module.least_squares(fun, x0, **settings), lambda z: images(z) - y)


FITS: dict[str, Callable[[], Fit]] = {
    '100 fits of 2 parameters to 8 points, beside `"trf"`': tiny_fits,
    '100,000 points, beside `"lm"`': lambda: long_record(10**5),
    '1,000,000 points, beside `"lm"`': lambda: long_record(10**6),
    "161 variables with a given pattern": shared_rate,
    "bundle adjustment of 498 variables, with `ftol=1e-4`": bundle_adjustment,
}


def fit_times(bench: Bench) -> str:
    return table(HEADER, bench.each("fits beside scipy's", _line, {name: (name,) for name in FITS}).values())


def _line(name: str) -> list[str]:
    fit = FITS[name]()
    theirs, ours = (_costs(fit, module) for module in (scipy.optimize, sqpmethods))
    return [name, f"{theirs[0]}, {ours[0]}", ratio(ours[1] / theirs[1]), ratio(ours[2] / theirs[2])]


def _costs(fit: Fit, module: ModuleType) -> tuple[int, float, int]:
    """The calls, the best of three times, and the most bytes that Python and NumPy held."""
    times = []
    for _ in range(3):
        began, calls = time.process_time(), fit(module)
        times.append(time.process_time() - began)
    tracemalloc.start()
    fit(module)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return calls, min(times), peak
