"""Designs a low-pass FIR filter with the least ripple, and one whose step response hardly overshoots as well.

The first is the classical equiripple design. The second has a constraint, which the Remez algorithm cannot take.
Draws both in filter_design.png, and so needs matplotlib.
"""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import LinearConstraint

import sqpmethods

HALF = 19  # the filter has twice as many taps, and one in the middle
PASS_EDGE, STOP_EDGE = 0.10, 0.16  # in cycles for each sample
MOST_OVERSHOOT = 0.04

frequencies = np.append(np.linspace(0, PASS_EDGE, 2000), np.linspace(STOP_EDGE, 0.5, 8000))
wanted = frequencies <= PASS_EDGE
# The taps are symmetric, so x holds the middle one and those after it.
taps_from = np.eye(HALF + 1)[np.abs(np.arange(-HALF, HALF + 1))]


def gains_from(at):
    return np.cos(2 * np.pi * np.outer(at, np.arange(-HALF, HALF + 1))) @ taps_from


gains = gains_from(frequencies)
step_response = np.cumsum(taps_from, axis=0)


def design(constraints=()):
    start = np.zeros(HALF + 1)
    return sqpmethods.minimax(
        lambda x: gains @ x - wanted, start, jac=lambda x: gains, constraints=constraints, absolute=True
    )


designs = {
    "least ripple": design(),
    f"overshoot at most {MOST_OVERSHOOT:.0%}": design(LinearConstraint(step_response, -np.inf, 1 + MOST_OVERSHOOT)),
}

figure, (spectrum, step) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
everywhere = np.linspace(0, 0.5, 2000)
for name, result in designs.items():
    overshoot = (step_response @ result.x).max() - 1
    print(f"{name}: ripple {result.fun:.5f}, overshoot {overshoot:.1%}, {result.nit} iterations. {result.message}")
    (line,) = spectrum.plot(everywhere, 20 * np.log10(np.abs(gains_from(everywhere) @ result.x)), label=name)
    binding = result.weights > 0
    spectrum.plot(frequencies[binding], 20 * np.log10(np.abs(gains[binding] @ result.x)), ".", color=line.get_color())
    step.plot(step_response @ result.x, marker=".")
spectrum.set(xlabel="frequency", ylabel="gain (dB)", ylim=(-70, 5), title="Dots mark the errors that bind")
spectrum.legend()
step.axhline(1 + MOST_OVERSHOOT, color="grey", linestyle=":")
step.set(xlabel="sample", title="Step response")
figure.savefig("filter_design.png", dpi=90)
