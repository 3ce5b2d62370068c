"""Differences that move one variable at a time."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from .._linalg.arrays import Array, Matrix, is_finite, pseudorandom_vector, sparsified, stacked
from .._user.functions import Function
from .._user.problem import refuse_if_too_large
from .batch import MOST_HELD, Batch
from .formulas import Sampler, Stencil, complex_slopes, slanted_slopes, slopes_along_axes, targets

FEWEST_IDLE = 8  # variables, for the call that checks them to be worth making


class Columns:
    """With `skips_idle`, the variables that have never changed a value are moved together, while that holds."""

    def __init__(self, batch: Batch, skips_idle: bool = False) -> None:
        self.batch, self.user, self.skips_idle = batch, batch.user, skips_idle
        self.idle: Array | None = None
        self._last_gradient: Array | None = None

    def derivatives(self, x: Array, steps: Array, stencil: Stencil, known: dict[Function, Matrix]) -> list[Matrix]:
        """`known` has the constraints' Jacobians, if this is an objective that must stay within them."""
        batch, user, central = self.batch, self.user, stencil.accuracy.central
        wanted = user.xl < user.xu
        if batch.functions[0].scheme == "cs":
            slopes_for = partial(complex_slopes, batch.functions[0], x, steps=1e-20 * stencil.typical_x)
        else:
            sample = partial(batch.sample, undefined=stencil.accuracy.undefined)
            base = sample([x])[0]
            slopes_for = partial(self._slopes, sample, base, x, steps=steps, central=central, known=known)
            if self.idle is not None and self._stay_idle(sample, base, x, steps, central):
                wanted &= ~self.idle
        spans = batch.spans
        parts: list[Matrix] = []
        is_compressed = user.is_huge and spans[-1].stop * x.size > MOST_HELD and not batch.is_guarded
        most, entries = max(1, MOST_HELD // spans[-1].stop) if is_compressed else x.size, 0
        for first in range(0, x.size, most):
            marked = wanted[first : first + most]
            slopes = np.zeros((marked.size, spans[-1].stop))
            if (columns := marked.nonzero()[0]).size:
                slopes[columns] = slopes_for(first + columns)
            parts.append(sparsified(slopes) if is_compressed else slopes)
            if is_compressed:
                refuse_if_too_large(batch.largest, entries := entries + parts[-1].nnz)
        jacobian: Matrix = sp.csr_array(stacked(parts, spans[-1].stop).T) if is_compressed else parts[0].T
        if self.skips_idle:
            is_zero = (abs(jacobian).sum(axis=0) == 0) & (user.xl < user.xu)
            self.idle = is_zero if self.idle is None else is_zero & self.idle
        derivatives = [jacobian[span].copy() for span in spans]
        if batch.has_objective:
            derivatives[0] = (derivatives[0].toarray() if is_compressed else derivatives[0])[0]
        return derivatives

    def _stay_idle(self, sample: Sampler, base: Array, x: Array, steps: Array, central: bool) -> bool:
        if self.idle is None or np.count_nonzero(self.idle) < FEWEST_IDLE:
            return False
        uneven = steps * (2 + pseudorandom_vector(x.size, 0))  # so that no two changes cancel
        return bool(np.all(sample(np.where(self.idle, to, x) for to in targets(self.user, x, uneven, central)) == base))

    def _slopes(
        self,
        sample: Sampler,
        base: Array,
        x: Array,
        columns: Array,
        steps: Array,
        central: bool,
        known: dict[Function, Matrix],
    ) -> Array:
        """A variable whose step leaves a function's domain is redone: on one side, slanted inwards, or shorter."""
        user, is_guarded = self.user, self.batch.is_guarded
        slopes = slopes_along_axes(user, sample, base, x, columns, steps, central)
        for shrink in (1.0, 1e-2, 1e-4) if is_finite(base) and not is_finite(slopes) else ():
            for side in (-1.0, 1.0, 0.0) if is_guarded else (-1.0, 1.0):
                if (failed := ~np.isfinite(slopes).all(axis=1)).any():
                    slopes[failed] = (
                        slopes_along_axes(user, sample, base, x, columns[failed], side * shrink * steps, central, True)
                        if side
                        else slanted_slopes(user, sample, central, base, x, columns[failed], shrink * steps, known)
                    )
        if is_guarded and is_finite(base):
            self._fill_pinned(slopes[:, 0], x, columns)
        return slopes

    def _fill_pinned(self, slopes: Array, x: Array, columns: Array) -> None:
        """Between its bound and a kept row a variable may have no room at all. Its slope then moves only their two
        multipliers, so the last one will do."""
        if self._last_gradient is not None:
            pinned = ((x == self.user.xl) | (x == self.user.xu))[columns] & np.isnan(slopes)
            slopes[pinned] = self._last_gradient[columns[pinned]]
        if is_finite(slopes):
            self._last_gradient = np.zeros(x.size)
            self._last_gradient[columns] = slopes
