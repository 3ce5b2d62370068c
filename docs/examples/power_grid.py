"""Dispatches the generators of a made-up power grid at least cost: AC optimal power flow.

The variables are each bus's voltage angle and magnitude, and each generator's real and reactive power. At every bus,
what is generated must equal the demand plus what flows into the lines. Only first derivatives are given: the solver
finds the Hessian's pattern itself. The multipliers of the real balances are the prices of electricity, which part
where a line is full. Needs matplotlib, and writes power_grid.png.
"""

import numpy as np
import scipy.sparse as sp
from matplotlib import pyplot
from matplotlib.collections import LineCollection
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from scipy.spatial import Delaunay

import sqpmethods

BUSES, GENERATORS = 400, 80
RATING = 0.8  # of a line, in units of 100 MW as all powers are

rng = np.random.default_rng(0)
places = rng.random((BUSES, 2)) * [1.6, 1.0]
triangles = Delaunay(places).simplices
ends = np.unique(np.sort(np.vstack([triangles[:, :2], triangles[:, 1:], triangles[:, ::2]])), axis=0)
lengths = np.linalg.norm(places[ends[:, 0]] - places[ends[:, 1]], axis=1)
ends, reactance = ends[lengths < 0.17], 0.01 + lengths[lengths < 0.17]
demand = rng.uniform(0.1, 0.5, BUSES) * (1 + 0.3j)
sites = rng.choice(BUSES, GENERATORS, replace=False)
capacity = rng.uniform(2.0, 6.0, GENERATORS)
fuel_price = 1500 + 1500 * places[sites, 0] * rng.uniform(0.7, 1.3, GENERATORS)  # cheap in the west
WEAR = 100.0  # the quadratic term of each generator's cost

buses = sp.eye_array(BUSES, format="csr")
across, feeds = buses[ends[:, 0]] - buses[ends[:, 1]], buses[sites].T
admittance = across.T @ sp.diags_array(1 / (reactance * (0.1 + 1j))) @ across


def parts(x):
    return np.split(x, np.cumsum([BUSES, BUSES, GENERATORS]))


def cost(x):
    real = parts(x)[2]
    return fuel_price @ real + WEAR * real @ real


def cost_gradient(x):
    return np.concatenate([np.zeros(2 * BUSES), fuel_price + 2 * WEAR * parts(x)[2], np.zeros(GENERATORS)])


def shortfall(x):
    angle, magnitude, real, reactive = parts(x)
    voltage = magnitude * np.exp(1j * angle)
    power = demand + voltage * (admittance @ voltage).conj() - feeds @ (real + 1j * reactive)
    return np.concatenate([power.real, power.imag])


def shortfall_jacobian(x):
    angle, magnitude, _, _ = parts(x)
    voltage = sp.diags_array(magnitude * np.exp(1j * angle))
    current = sp.diags_array(admittance @ voltage.diagonal())
    changes = 1j * voltage, sp.diags_array(np.exp(1j * angle))  # of the voltages, by angle and by magnitude
    by_voltage = [change @ current.conj() + voltage @ (admittance @ change).conj() for change in changes]
    power = sp.hstack([*by_voltage, -feeds, -1j * feeds], format="csr")
    return sp.vstack([power.real, power.imag], format="csr")


flows = sp.hstack([sp.diags_array(1 / reactance) @ across, sp.csr_array((len(ends), BUSES + 2 * GENERATORS))])
swing = np.append(0.0, np.full(BUSES - 1, np.inf))  # the first angle is the reference
result = minimize(
    cost,
    np.repeat([0.0, 1.0, 0.0], [BUSES, BUSES, 2 * GENERATORS]),
    method=sqpmethods.squid,
    jac=cost_gradient,
    bounds=Bounds(
        np.concatenate([-swing, np.full(BUSES, 0.94), 0 * capacity, -0.5 * capacity]),
        np.concatenate([swing, np.full(BUSES, 1.06), capacity, 0.5 * capacity]),
    ),
    constraints=[
        NonlinearConstraint(shortfall, 0, 0, jac=shortfall_jacobian),
        LinearConstraint(flows, -RATING, RATING),
    ],
)
if not result.success:
    raise SystemExit(sqpmethods.report(result))

output, prices, is_full = parts(result.x)[2], result.v[0][:BUSES] / 100, np.abs(flows @ result.x) > 0.9999 * RATING
print(f"Cost {result.fun:,.0f} $/h for {100 * demand.real.sum():,.0f} MW, with {is_full.sum()} lines full.")
print(f"Prices run from {prices.min():.2f} to {prices.max():.2f} $/MWh.")
print(f"{result.x.size:,} variables, {result.nit} iterations, {result.execution_time:.1f} s.")

figure, axes = pyplot.subplots(figsize=(10, 5.6), layout="constrained")
colours, widths = np.where(is_full, "red", "grey"), 0.2 + 1.8 * np.abs(flows @ result.x) / RATING
axes.add_collection(LineCollection(places[ends], colors=colours, linewidths=widths))
dots = axes.scatter(*places.T, c=prices, s=18, zorder=2)
axes.scatter(*places[sites].T, s=50 * output, facecolors="none", edgecolors="black", zorder=3)
axes.set(aspect="equal", xticks=[], yticks=[], title="Rings are generators by output, and red lines are full")
figure.colorbar(dots, label="price ($/MWh)", shrink=0.8)
figure.savefig("power_grid.png", dpi=90)
