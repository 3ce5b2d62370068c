"""Published problems: mainly Tables 1 and 2 of Lawrence and Tits, each with the lowest objective that they give."""

import numpy as np

from .problems import Problem

INF = np.inf

HS84 = np.array(
    [
        [-8720288.849, 150512.5253, -156.6950325, 476470.3222, 729482.8271],
        [-145421.402, 2931.1506, -40.427932, 5106.192, 15711.36],
        [-155011.1084, 4360.53352, 12.9492344, 10236.884, 13176.786],
        [-326669.5104, 7390.68412, -27.8986976, 16643.076, 30988.146],
    ]
)


def hs84_terms(x):
    return x[0] * (HS84[:, 0] + HS84[:, 1:] @ x[1:])


def hs93_sum(x, a, b, c, d):
    first, second = x[0] * x[3] * (x[0] + x[1] + x[2]), x[1] * x[2] * (x[0] + 1.57 * x[1] + x[3])
    return first * (a + c * x[4] ** 2) + second * (b + d * x[5] ** 2)


def hs113_cost(x):
    squares = np.array([1, 4, 1, 2, 5, 7, 2, 1]) @ (x[2:] - [10, 5, 3, 1, 0, 11, 10, 7]) ** 2
    return x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - 14 * x[0] - 16 * x[1] + squares + 45


def hs113_rows(x):
    return [
        105 - 4 * x[0] - 5 * x[1] + 3 * x[6] - 9 * x[7],
        -10 * x[0] + 8 * x[1] + 17 * x[6] - 2 * x[7],
        8 * x[0] - 2 * x[1] - 5 * x[8] + 2 * x[9] + 12,
        -3 * (x[0] - 2) ** 2 - 4 * (x[1] - 3) ** 2 - 2 * x[2] ** 2 + 7 * x[3] + 120,
        -5 * x[0] ** 2 - 8 * x[1] - (x[2] - 6) ** 2 + 2 * x[3] + 40,
        -0.5 * (x[0] - 8) ** 2 - 2 * (x[1] - 4) ** 2 - 3 * x[4] ** 2 + x[5] + 30,
        -(x[0] ** 2) - 2 * (x[1] - 2) ** 2 + 2 * x[0] * x[1] - 14 * x[4] + 6 * x[5],
        3 * x[0] - 6 * x[1] - 12 * (x[8] - 8) ** 2 + 7 * x[9],
    ]


HS117_A = np.array(
    [
        [-16, 0, -3.5, 0, 0, 2, -1, -1, 1, 1],
        [2, -2, 0, -2, -9, 0, -1, -2, 2, 1],
        [0, 0, 2, 0, -2, -4, -1, -3, 3, 1],
        [1, 4, 0, -4, 1, 0, -1, -2, 4, 1],
        [0, 2, 0, -1, -2.8, 0, -1, -1, 5, 1],
    ]
)
HS117_B = np.array([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
HS117_C = np.array(
    [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
)
HS117_D, HS117_E = np.array([4, 8, 10, 6, 2]), np.array([-15, -27, -36, -18, -12])

HS34 = Problem(
    lambda x: -x[0],
    [0, 1.05, 2.9],
    ineq=lambda x: [x[1] - np.exp(x[0]), x[2] - np.exp(x[1])],
    bounds=[(0, 100), (0, 100), (0, 10)],
)

# By their numbers in the collection of Hock and Schittkowski.
TABLE_1 = {
    12: (
        Problem(
            lambda x: 0.5 * x[0] ** 2 + x[1] ** 2 - x[0] * x[1] - 7 * x[0] - 7 * x[1],
            [0, 0],
            ineq=lambda x: [25 - 4 * x[0] ** 2 - x[1] ** 2],
        ),
        -30,
    ),
    29: (Problem(lambda x: -x[0] * x[1] * x[2], [1, 1, 1], ineq=lambda x: [48 - x**2 @ [1, 2, 4]]), -22.627417),
    30: (
        Problem(lambda x: x @ x, [1, 1, 1], ineq=lambda x: [x[:2] @ x[:2] - 1], bounds=[(1, 10), (-10, 10), (-10, 10)]),
        1,
    ),
    31: (
        Problem(
            lambda x: x**2 @ [9, 1, 9],
            [1, 1, 1],
            ineq=lambda x: [x[0] * x[1] - 1],
            bounds=[(-10, 10), (1, 10), (-10, 1)],
        ),
        6,
    ),
    33: (
        Problem(
            lambda x: (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2],
            [0, 0, 3],
            ineq=lambda x: [x**2 @ [-1, -1, 1], x @ x - 4],
            bounds=[(0, INF), (0, INF), (0, 5)],
        ),
        -4,
    ),
    34: (HS34, -0.83403245),
    43: (
        Problem(
            lambda x: x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7],
            [0, 0, 0, 0],
            ineq=lambda x: [
                8 - x @ x - x @ [1, -1, 1, -1],
                10 - x**2 @ [1, 2, 1, 2] + x[0] + x[3],
                5 - x**2 @ [2, 1, 1, 0] - x @ [2, -1, 0, -1],
            ],
        ),
        -44,
    ),
    66: (HS34.but(f=lambda x: 0.2 * x[2] - 0.8 * x[0]), 0.51816327),
    84: (
        Problem(
            lambda x: 24345 - hs84_terms(x)[0],
            [2.52, 2, 37.5, 9.25, 6.8],
            ineq=lambda x: np.append(hs84_terms(x)[1:], [294000, 294000, 277200] - hs84_terms(x)[1:]),
            bounds=[(0, 1000), (1.2, 2.4), (20, 60), (9, 9.3), (6.5, 7)],
        ),
        -5280335.1,
    ),
    93: (
        Problem(
            lambda x: hs93_sum(x, 0.0204, 0.0187, 0.0607, 0.0437),
            [5.54, 4.4, 12.02, 11.82, 0.702, 0.852],
            ineq=lambda x: [0.001 * np.prod(x) - 2.07, 1 - hs93_sum(x, 0, 0, 0.00062, 0.00058)],
            bounds=[(0, INF)] * 6,
        ),
        135.07596,
    ),
    113: (Problem(hs113_cost, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], ineq=hs113_rows), 24.306210),
    117: (
        Problem(
            lambda x: -HS117_B @ x[:10] + x[10:] @ HS117_C @ x[10:] + 2 * HS117_D @ x[10:] ** 3,
            [0.001] * 6 + [60] + [0.001] * 8,
            ineq=lambda x: 2 * HS117_C @ x[10:] + 3 * HS117_D * x[10:] ** 2 + HS117_E - HS117_A @ x[:10],
            bounds=[(0, INF)] * 15,
        ),
        32.348679,
    ),
}

HS99_THRUSTS, HS99_TIMES = np.array([50, 50, 75, 75, 75, 100, 100]), np.array([0, 25, 50, 100, 150, 200, 290, 380])


def hs99_rows(x):
    pushes = np.diff(HS99_TIMES) * (HS99_THRUSTS * np.sin(x) - 32)
    return [pushes @ (380 - (HS99_TIMES[1:] + HS99_TIMES[:-1]) / 2) - 1e5, pushes.sum() - 1e3]


HS99 = Problem(
    lambda x: -((np.diff(HS99_TIMES) * HS99_THRUSTS @ np.cos(x)) ** 2), [0.5] * 7, eq=hs99_rows, bounds=[(0, 1.58)] * 7
)


def hs104_cost(x):
    return 0.4 * (x[0] / x[6]) ** 0.67 + 0.4 * (x[1] / x[7]) ** 0.67 + 10 - x[0] - x[1]


def hs104_rows(x):
    return [
        1 - 0.0588 * x[4] * x[6] - 0.1 * x[0],
        1 - 0.0588 * x[5] * x[7] - 0.1 * x[0] - 0.1 * x[1],
        *(1 - 4 * x[i] / x[i + 2] - 2 * x[i] ** -0.71 / x[i + 2] - 0.0588 * x[i] ** -1.3 * x[i + 4] for i in (2, 3)),
        hs104_cost(x) - 1,
        4.2 - hs104_cost(x),
    ]


HS104 = Problem(hs104_cost, [6, 3, 0.4, 0.2, 6, 6, 1, 0.5], ineq=hs104_rows, bounds=[(0.1, 10)] * 8)


def polygon(corners):
    """The largest polygon of unit diameter, in polar coordinates about one corner."""
    free = corners - 1
    one, other = np.triu_indices(free, 1)

    def minus_area(x):
        return -0.5 * (x[: free - 1] * x[1:free]) @ np.sin(np.diff(x[free:]))

    def rows(x):
        across, up = x[:free] * np.cos(x[free:]), x[:free] * np.sin(x[free:])
        return np.append(1 - (across[one] - across[other]) ** 2 - (up[one] - up[other]) ** 2, np.diff(x[free:]))

    angles = np.pi * np.arange(1, corners) / corners  # a regular polygon within a circle of diameter 0.9
    bounds = [(0, 1)] * free + [(0, np.pi)] * free
    return Problem(minus_area, np.append(0.9 * np.sin(angles), angles), ineq=rows, bounds=bounds)


def sphere(count):
    """Charges that repel one another within the unit ball."""
    one, other = np.triu_indices(count, 1)

    def energy(x):
        places = x.reshape(count, 3)
        return np.sum(np.sum((places[one] - places[other]) ** 2, axis=1) ** -0.5)

    start = np.random.default_rng(0).uniform(-0.5, 0.5, 3 * count)
    return Problem(energy, start, ineq=lambda x: 1 - np.sum(x.reshape(count, 3) ** 2, axis=1))


def chain(joints):
    """A chain of a length between 4 and 5 that hangs from heights 1 and 3, a unit apart."""

    def links(x):
        heights = np.concatenate([[1], x, [3]])
        return np.sqrt((joints + 1) ** -2 + np.diff(heights) ** 2), (heights[1:] + heights[:-1]) / 2

    def rows(x):
        length = links(x)[0].sum()
        return [length - 4, 5 - length]

    t = np.arange(1, joints + 1) / (joints + 1)
    return Problem(lambda x: np.dot(*links(x)), 1 + 2 * t - 8 * t * (1 - t), ineq=rows)


def cam(count):
    """The convex cam whose radius, rising from 1 to 2 at a limited rate, opens a valve most."""
    angle = 0.4 * np.pi / (count + 1)

    def rows(x):
        r = np.concatenate([[1, 1], x, [2, x[-1]]])
        convexity = r[1:-1] * (r[:-2] + r[2:]) - 2 * np.cos(angle) * r[:-2] * r[2:]
        rises = np.diff(r[1:-1])
        return np.concatenate([convexity, 1.5 * angle - rises, 1.5 * angle + rises])

    return Problem(lambda x: -np.pi * x.sum(), np.full(count, 1.5), ineq=rows, bounds=[(1, 2)] * count)


# With the relative accuracy to which the value applies. The paper does not say how it discretised the chain.
TABLE_2 = {
    "Polygon-10": (polygon(10), -0.749137, 1e-6),
    "Sphere-20": (sphere(20), 150.882, 1e-5),
    "Chain-50": (chain(50), 4.81198, 1e-5),
    "Cam-50": (cam(50), -214.761, 1e-5),
}
