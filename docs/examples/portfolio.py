"""The portfolio of highest expected return within a risk budget, and what each constraint costs.

The figures are invented. No derivatives are given, so the solver takes finite differences.
"""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

import sqpmethods

ASSETS = ["government bonds", "corporate bonds", "home equities", "foreign equities", "property", "commodities"]
RETURNS = np.array([0.025, 0.040, 0.075, 0.085, 0.060, 0.035])
VOLATILITIES = np.array([0.04, 0.07, 0.16, 0.20, 0.14, 0.22])
CORRELATIONS = np.array(
    [
        [1.0, 0.6, -0.1, -0.1, 0.1, -0.1],
        [0.6, 1.0, 0.3, 0.3, 0.3, 0.1],
        [-0.1, 0.3, 1.0, 0.7, 0.6, 0.3],
        [-0.1, 0.3, 0.7, 1.0, 0.5, 0.4],
        [0.1, 0.3, 0.6, 0.5, 1.0, 0.3],
        [-0.1, 0.1, 0.3, 0.4, 0.3, 1.0],
    ]
)
COVARIANCE = CORRELATIONS * np.outer(VOLATILITIES, VOLATILITIES)
IS_EQUITY = np.array([0.0, 0.0, 1.0, 1.0, 0.0, 0.0])

MOST_VOLATILITY = 0.09
MOST_IN_EQUITIES = 0.30
MOST_IN_ONE_ASSET = 0.35


def volatility(weights):
    return np.sqrt(weights @ COVARIANCE @ weights)


n = len(ASSETS)
result = minimize(
    lambda weights: -RETURNS @ weights,
    np.full(n, 1 / n),
    method=sqpmethods.squid,
    bounds=Bounds(0, MOST_IN_ONE_ASSET),
    constraints=[
        NonlinearConstraint(volatility, -np.inf, MOST_VOLATILITY),
        LinearConstraint(IS_EQUITY, -np.inf, MOST_IN_EQUITIES),
        LinearConstraint(np.ones(n), 1, 1),
    ],
)
if not result.success:
    raise SystemExit(sqpmethods.report(result))

for asset, weight in zip(ASSETS, result.x, strict=True):
    print(f"{asset:<18}{weight:7.1%}")
print(f"\nExpected return {-result.fun:.2%} at a volatility of {volatility(result.x):.2%}.")

# result.v holds, for each constraint, the rate at which the objective falls as its bound rises.
print(f"One more point of volatility would add about {result.v[0][0]:.3f} points of return.")
print(f"One more point in equities would add about {result.v[1][0]:.3f} points of return.")
