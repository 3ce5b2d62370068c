"""Fits a reactor's response to a pulse of tracer, under the constraint that all the tracer comes out.

The measurements are invented, and stop long before the curve's tail. The constraint supplies what they lack.
Draws both fits with their confidence bands in constrained_fit.png, and so needs matplotlib.
"""

import numpy as np
from matplotlib import pyplot
from scipy import stats
from scipy.optimize import NonlinearConstraint, approx_fprime

import sqpmethods

DOSE = 20.0  # the area under the whole curve


def concentration(t, amplitude, slow_rate, fast_rate):
    return amplitude * (np.exp(-slow_rate * t) - np.exp(-fast_rate * t))


def area(p):
    amplitude, slow_rate, fast_rate = p
    return amplitude * (1 / slow_rate - 1 / fast_rate)


times = np.linspace(0.25, 3.5, 14)
measured = concentration(times, 6.0, 0.25, 1.5) + np.random.default_rng(4).normal(0, 0.15, times.size)

settings = {"p0": [5, 0.2, 2], "bounds": (1e-3, np.inf)}
all_comes_out = NonlinearConstraint(area, DOSE, DOSE)
fits = {
    "unconstrained": sqpmethods.curve_fit(concentration, times, measured, **settings),
    "constrained": sqpmethods.curve_fit(concentration, times, measured, constraints=all_comes_out, **settings),
}
degrees_of_freedom = {"unconstrained": times.size - 3, "constrained": times.size - 2}

grid, half_widths = np.linspace(0, 12, 241), {}
figure, axes = pyplot.subplots(figsize=(7, 4), layout="constrained")
for name, (popt, pcov) in fits.items():
    # To first order, the curve's variance at each time is g @ pcov @ g, for its gradient g by the parameters.
    gradients = approx_fprime(popt, lambda p: concentration(grid, *p))
    deviations = np.sqrt(np.einsum("ti,ij,tj->t", gradients, pcov, gradients))
    half_widths[name] = stats.t.ppf(0.975, degrees_of_freedom[name]) * deviations
    curve = concentration(grid, *popt)
    axes.plot(grid, curve, label=f"{name}, with its 95% confidence band")
    axes.fill_between(grid, curve - half_widths[name], curve + half_widths[name], alpha=0.25)
    errors = np.sqrt(pcov.diagonal())
    print(f"{name:>13}: slow rate {popt[1]:.3f} ± {errors[1]:.3f}, area {area(popt):.1f}")
axes.plot(times, measured, "k.", label="measured")
axes.set(xlabel="time", ylabel="concentration")
axes.legend()
figure.savefig("constrained_fit.png", dpi=100)
