"""A block in which other code's calls of scipy's SLSQP go to one of our methods."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._core.output.warning import warn
from .._tools.instead_of_slsqp import PROBLEM_ARGUMENTS, Block, redirected_to
from .argument_types import MethodLike
from .minimize import read_method


@contextmanager
def instead_of_slsqp(method: MethodLike = "squid", **options: Any) -> Iterator[Block]:
    """Inside this ``with`` block, run every solve that would reach scipy's SLSQP on `method`.

    That covers ``minimize(method='SLSQP')``, its default for constraints, `fmin_slsqp` and `shgo`, however they were
    imported, in every thread of this process. Of several open blocks, the one opened last applies.

    Parameters
    ----------
    method : str or callable, default 'squid'
        One of `METHODS`, or its name.
    **options
        Options of that method. They override those that the caller gives to SLSQP.

    Yields
    ------
    block
        ``block.result`` is the whole result of the last solve that was redirected, or None, and ``block.count`` is
        the number of such solves. Both can be read after the block has closed.

    Warns
    -----
    RuntimeWarning
        At the end of a block that redirected nothing.

    Examples
    --------
    >>> import sqpmethods
    >>> from scipy.optimize import minimize, rosen
    >>> with sqpmethods.instead_of_slsqp("steering") as block:
    ...     x = minimize(rosen, [0, 0], method="SLSQP").x
    >>> block.count, block.result.success, block.result.phases["steering"] > 0
    (1, True, True)
    """
    if misplaced := [name for name in options if name in PROBLEM_ARGUMENTS]:
        raise TypeError(f"{misplaced[0]} is no option: it belongs to each solve, and comes from the caller")
    block = Block(read_method(method), options)
    with redirected_to(block):
        yield block
    if not block.count:
        warn(
            "instead_of_slsqp redirected nothing: no solve in this process reached scipy's SLSQP while it was open. "
            "Unless the solves ran in child processes, check that the calling package is set to use SLSQP.",
            RuntimeWarning,
        )
