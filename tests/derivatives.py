"""Derivatives that are exact to rounding, so that a test problem need state only its formulas."""

import numpy as np


def jacobian(function, x):
    """By complex steps: of shape (n,) for a scalar function, and (m, n) for a list or a vector."""
    x = np.asarray(x, dtype=float)
    return np.array([np.imag(function(x + 1e-100j * unit)) for unit in np.eye(x.size)]).T * 1e100


def hessian(function, x, weights=(1.0,)):
    """Of the weighted sum of the function's values."""
    n = len(x)
    variables = np.array([Jet(value, unit, np.zeros((n, n))) for value, unit in zip(x, np.eye(n), strict=True)])
    values = np.atleast_1d(np.array(function(variables), dtype=object))
    terms = (weight * value.curvature for weight, value in zip(weights, values, strict=True) if isinstance(value, Jet))
    return sum(terms, np.zeros((n, n)))


class Jet:
    """A value that carries its gradient and its Hessian through arithmetic."""

    def __init__(self, value, slope, curvature):
        self.value, self.slope, self.curvature = value, slope, curvature

    def _chain(self, value, first, second):
        return Jet(value, first * self.slope, first * self.curvature + second * np.outer(self.slope, self.slope))

    def __add__(self, other):
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.slope, self.curvature)
        return Jet(self.value + other.value, self.slope + other.slope, self.curvature + other.curvature)

    def __mul__(self, other):
        if not isinstance(other, Jet):
            return Jet(self.value * other, self.slope * other, self.curvature * other)
        cross = np.outer(self.slope, other.slope)
        curvature = self.value * other.curvature + other.value * self.curvature + cross + cross.T
        return Jet(self.value * other.value, self.value * other.slope + other.value * self.slope, curvature)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self):
        return self * -1.0

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        return self * other**-1.0

    def __rtruediv__(self, other):
        return self**-1.0 * other

    def __pow__(self, p):
        return self._chain(self.value**p, p * self.value ** (p - 1), p * (p - 1) * self.value ** (p - 2))

    def exp(self):
        return self._chain(*[np.exp(self.value)] * 3)

    def log(self):
        return self._chain(np.log(self.value), 1 / self.value, -1 / self.value**2)

    def sin(self):
        return self._chain(np.sin(self.value), np.cos(self.value), -np.sin(self.value))

    def cos(self):
        return self._chain(np.cos(self.value), -np.sin(self.value), -np.cos(self.value))

    def arcsinh(self):
        square = 1 + self.value**2
        return self._chain(np.arcsinh(self.value), square**-0.5, -self.value * square**-1.5)
