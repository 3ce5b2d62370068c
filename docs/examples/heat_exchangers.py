"""The cheapest train of three heat exchangers, from a cost model that is undefined outside its constraints.

A cold stream passes three counterflow exchangers, each fed by its own supply of hot oil. The design is the two
temperatures between the exchangers and the three oil flows. An exchanger's area comes from the logarithm of its
temperature differences, so `cost` is meaningless if the streams cross, and raises at the start below. `rfsqp` calls
the objective only where every inequality holds, finite differences included. The figures are invented.
"""

import math

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

import sqpmethods

INLET, OUTLET = 20.0, 220.0  # of the cold stream, °C
COLD_FLOW = 10.0  # flows are heat capacity rates, kW/K
OIL_TEMPERATURES = np.array([120.0, 190.0, 280.0])  # °C
OIL_PRICES = np.array([100.0, 6000.0, 50000.0])  # a year, for each kW/K
TRANSFER = 0.5  # kW/(m² K)
AREA_PRICE = 250.0  # a year, for each m²
LEAST_APPROACH = 10.0  # K between the streams, at either end of an exchanger
LEAST_RISE = 5.0  # K that each exchanger adds to the cold stream


def temperature_differences(design):
    """For each exchanger: the cold stream's rise, and the gap between the streams at the hot and the cold end."""
    cold, oil_flows = np.array([INLET, *design[:2], OUTLET]), design[2:]
    rises = np.diff(cold)
    spent_oil = OIL_TEMPERATURES - COLD_FLOW * rises / oil_flows
    return np.array([rises, OIL_TEMPERATURES - cold[1:], spent_oil - cold[:-1]])


def area(rise, hot_gap, cold_gap):
    if math.isclose(hot_gap, cold_gap):
        return COLD_FLOW * rise / (TRANSFER * hot_gap)
    log_mean_gap = (hot_gap - cold_gap) / math.log1p((hot_gap - cold_gap) / cold_gap)
    return COLD_FLOW * rise / (TRANSFER * log_mean_gap)


def areas(design):
    return [area(*exchanger) for exchanger in temperature_differences(design).T]


def cost(design):
    return AREA_PRICE * sum(areas(design)) + OIL_PRICES @ design[2:]


start = np.array([130.0, 170.0, 5.0, 5.0, 5.0])
result = minimize(
    cost,
    start,
    method=sqpmethods.rfsqp,
    bounds=[(INLET, OUTLET)] * 2 + [(0.1, 50.0)] * 3,
    constraints=NonlinearConstraint(
        lambda design: temperature_differences(design).ravel(),
        np.repeat([LEAST_RISE, LEAST_APPROACH, LEAST_APPROACH], 3),
        np.inf,
    ),
)
if not result.success:
    raise SystemExit(sqpmethods.report(result))

gaps = temperature_differences(result.x)[1:].min(axis=0)
print("exchanger   outlet, C   oil, kW/K   area, m2   least gap, K")
for i, row in enumerate(zip([*result.x[:2], OUTLET], result.x[2:], areas(result.x), gaps, strict=True), start=1):
    print("{:9d}{:12.1f}{:12.2f}{:11.1f}{:15.1f}".format(i, *row))
print(f"\nYearly cost {result.fun:,.0f}, found with {result.nfev} calls of the cost model.")
