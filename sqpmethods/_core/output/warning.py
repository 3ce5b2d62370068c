"""Warnings that point at the user's own line, however many calls of ours and of scipy's lie between."""

from __future__ import annotations

import warnings
from inspect import currentframe
from traceback import walk_stack

from scipy.optimize import OptimizeWarning

LIBRARIES = ("sqpmethods.", "scipy.optimize._", "contextlib")  # The modules whose frames are passed over.


def warn(message: str, category: type[Warning] = OptimizeWarning) -> None:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
    level = next((level for level, module in enumerate(modules, 1) if not module.startswith(LIBRARIES)), 1)
    warnings.warn(message, category, stacklevel=level)
