"""Jacobians by finite differences that perturb one variable at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..linalg.arrays import Array, Matrix, dense, is_finite
from ..user.functions import Function
from .batch import Batch
from .formulas import (
    Sampler,
    Stencil,
    complex_step_partials,
    partials_along_axes,
    partials_along_feasible_directions,
)

COMPLEX_STEP = 1e-20  # The imaginary step, relative to a variable's typical magnitude. It suffers no cancellation.
RETRY_STEP_FACTORS = (1.0, 1e-2, 1e-4)  # Multiples of the step to try in turn where it leaves a function's domain.


class ColumnDifferences:
    """Differences a batch column by column, within the bounds and the functions' domains."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.user = batch, batch.user
        self._last_gradient: Array | None = None

    def derivatives(self, x: Array, steps: Array, stencil: Stencil, known: dict[Function, Matrix]) -> list[Matrix]:
        """Each function's derivative. An objective that must stay feasible needs the constraints' in `known`."""
        batch, central = self.batch, stencil.accuracy.central
        if batch.functions[0].scheme == "cs":
            partials_for = partial(complex_step_partials, batch.functions[0], x, steps=COMPLEX_STEP * stencil.typical_x)
        else:
            sample = partial(batch.sample, undefined=stencil.accuracy.undefined)
            partials_for = partial(self._partials, sample, sample([x])[0], x, steps=steps, central=central, known=known)
        jacobian = self._jacobian(partials_for, self._wanted_columns(x, steps, stencil))
        derivatives = [jacobian[span].copy() for span in batch.spans]
        if batch.has_objective:
            derivatives[0] = dense(derivatives[0])[0]
        return derivatives

    def _wanted_columns(self, x: Array, steps: Array, stencil: Stencil) -> Array:
        return self.user.xl < self.user.xu

    def _jacobian(self, partials_for: Callable[[Array], Array], is_wanted: Array) -> Matrix:
        transposed = np.zeros((is_wanted.size, self.batch.spans[-1].stop))
        if is_wanted.any():
            transposed[is_wanted] = partials_for(is_wanted.nonzero()[0])
        return transposed.T

    def _partials(
        self,
        sample: Sampler,
        base: Array,
        x: Array,
        columns: Array,
        steps: Array,
        central: bool,
        known: dict[Function, Matrix],
    ) -> Array:
        """A variable whose step leaves a domain is tried again: on each side, along a feasible direction, shorter."""
        user = self.user
        partials = partials_along_axes(user, sample, base, x, columns, steps, central)
        if not is_finite(base):
            return partials
        for factor in () if is_finite(partials) else RETRY_STEP_FACTORS:
            for sign in (-1.0, 1.0):
                if (failed := ~np.isfinite(partials).all(axis=1)).any():
                    partials[failed] = partials_along_axes(
                        user, sample, base, x, columns[failed], sign * factor * steps, central, one_sided=True
                    )
            if self.batch.must_stay_feasible and (failed := ~np.isfinite(partials).all(axis=1)).any():
                partials[failed] = partials_along_feasible_directions(
                    user, sample, central, base, x, columns[failed], factor * steps, known
                )
        if self.batch.must_stay_feasible:
            self._reuse_where_blocked(partials[:, 0], x, columns)
        return partials

    def _reuse_where_blocked(self, gradient: Array, x: Array, columns: Array) -> None:
        """Fills in the entries of variables that have no room between a bound and a keep_feasible constraint.

        Such an entry affects only the multipliers of those two, so the one from the previous gradient will do.
        """
        if self._last_gradient is not None:
            is_blocked = ((x == self.user.xl) | (x == self.user.xu))[columns] & np.isnan(gradient)
            gradient[is_blocked] = self._last_gradient[columns[is_blocked]]
        if is_finite(gradient):
            self._last_gradient = np.zeros(x.size)
            self._last_gradient[columns] = gradient
