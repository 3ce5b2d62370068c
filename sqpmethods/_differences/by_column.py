"""Jacobians by finite differences that perturb one variable at a time."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from .._linalg.arrays import Array, Matrix, is_finite, pseudorandom_vector, sparsified, stacked
from .._user.functions import Function
from .._user.problem import refuse_if_too_large
from .batch import MAX_SAMPLED_VALUES, Batch
from .formulas import (
    Sampler,
    Stencil,
    complex_step_partials,
    partials_along_axes,
    partials_along_feasible_directions,
    perturbed_values,
)

COMPLEX_STEP = 1e-20  # The imaginary step, relative to a variable's typical magnitude. It suffers no cancellation.
MIN_UNUSED_VARIABLES = 8  # With fewer variables that a function ignores, one call to check them all saves too little.
MIN_PARALLEL_COLUMNS = 4  # Workers get this many columns at a time, however long the columns are.
RETRY_STEP_FACTORS = (1.0, 1e-2, 1e-4)  # Multiples of the step to try in turn where it leaves a function's domain.


class ColumnDifferences:
    """Differences a batch column by column, within the bounds and the functions' domains.

    With `skips_unused`, the variables that have never changed a value are perturbed all at once, for as long as that
    changes nothing.
    """

    def __init__(self, batch: Batch, skips_unused: bool = False) -> None:
        self.batch, self.user, self.skips_unused = batch, batch.user, skips_unused
        self._is_unused: Array | None = None
        self._last_gradient: Array | None = None

    def derivatives(self, x: Array, steps: Array, stencil: Stencil, known: dict[Function, Matrix]) -> list[Matrix]:
        """Each function's derivative. An objective that must stay feasible needs the constraints' in `known`."""
        batch, user, central = self.batch, self.user, stencil.accuracy.central
        is_wanted = user.xl < user.xu
        if batch.functions[0].scheme == "cs":
            partials_for = partial(complex_step_partials, batch.functions[0], x, steps=COMPLEX_STEP * stencil.typical_x)
        else:
            sample = partial(batch.sample, undefined=stencil.accuracy.undefined)
            base = sample([x])[0]
            partials_for = partial(self._partials, sample, base, x, steps=steps, central=central, known=known)
            if self._is_unused is not None and self._are_still_unused(sample, base, x, steps, central):
                is_wanted &= ~self._is_unused
        row_count = batch.spans[-1].stop
        is_compressed = user.is_huge and row_count * x.size > MAX_SAMPLED_VALUES and not batch.must_stay_feasible
        piece_size = max(1 if batch.workers is None else MIN_PARALLEL_COLUMNS, MAX_SAMPLED_VALUES // row_count)
        pieces: list[Matrix] = []
        entry_count, transposed = 0, np.zeros((0 if is_compressed else x.size, row_count))
        for first in range(0, x.size, piece_size):
            is_wanted_here = is_wanted[first : first + piece_size]
            partials = np.zeros((is_wanted_here.size, row_count)) if is_compressed else transposed[first:]
            if (columns := is_wanted_here.nonzero()[0]).size:
                partials[columns] = partials_for(first + columns)
            if is_compressed:
                pieces.append(sparsified(partials))
                entry_count += pieces[-1].nnz
                refuse_if_too_large(batch.largest, entry_count)
        jacobian: Matrix = sp.csr_array(stacked(pieces, row_count).T) if is_compressed else transposed.T
        if self.skips_unused:
            is_zero = (abs(jacobian).sum(axis=0) == 0) & (user.xl < user.xu)
            self._is_unused = is_zero if self._is_unused is None else is_zero & self._is_unused
        derivatives = [jacobian[span].copy() for span in batch.spans]
        if batch.has_objective:
            derivatives[0] = (derivatives[0].toarray() if is_compressed else derivatives[0])[0]
        return derivatives

    def _are_still_unused(self, sample: Sampler, base: Array, x: Array, steps: Array, central: bool) -> bool:
        if self._is_unused is None or np.count_nonzero(self._is_unused) < MIN_UNUSED_VARIABLES:
            return False
        uneven_steps = steps * (2 + pseudorandom_vector(x.size, 0))  # so that no two changes cancel
        targets = perturbed_values(self.user, x, uneven_steps, central)
        return bool(np.all(sample(np.where(self._is_unused, target, x) for target in targets) == base))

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
