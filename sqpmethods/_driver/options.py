"""Checks the options, and reduces SLSQP's and trust-constr's to one set."""

from __future__ import annotations

import dataclasses
import warnings
from math import inf
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from .._qp.solver import check_backend
from .._sqp.parameters import Declaration, PaperConstants
from .._user.parse import SCHEMES

# trust-constr's options for machinery that these methods do not have
IGNORED = (
    "initial_tr_radius", "initial_constr_penalty", "barrier_tol", "initial_barrier_parameter",
    "initial_barrier_tolerance", "sparse_jacobian", "factorization_method",
)  # fmt: skip


@dataclasses.dataclass(slots=True, eq=False, repr=False)
class Options:
    """The first tier, as `method.py` documents it. A tolerance that the user did not give is None."""

    maxiter: Any
    tol: Any
    ftol: Any
    gtol: Any
    xtol: Any
    feastol: Any
    maxfev: Any
    maxtime: Any
    disp: Any
    iprint: Any
    verbose: Any
    eps: Any
    finite_diff_rel_step: Any
    diff_scheme: Any
    detect_sparsity: Any
    workers: Any
    scaling: Any
    qp_solver: Any
    warm_start: Any
    history: Any
    interior_start: Any

    def __post_init__(self) -> None:
        for name in ("maxiter", "tol", "ftol", "gtol", "xtol", "feastol", "maxfev", "maxtime"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, _number(name, value))
        if self.ftol is None and self.gtol is None:
            self.ftol = self.gtol = self.tol
        self.maxfev = inf if self.maxfev is None else self.maxfev
        self.maxtime = inf if self.maxtime is None else self.maxtime
        if self.diff_scheme is not None and self.diff_scheme not in SCHEMES:
            raise ValueError(f"diff_scheme must be one of {SCHEMES}, but is {self.diff_scheme!r}")
        for name in ("detect_sparsity", "scaling", "history", "interior_start"):
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} must be True or False, but is {getattr(self, name)!r}")
        check_backend(self.qp_solver)
        # 0 prints nothing, 1 a summary, 2 the iterations too.
        self.verbose = _number("verbose", self.verbose) if self.verbose else 0
        if self.disp:
            self.verbose = max(self.verbose, 1 if self.iprint is None else _number("iprint", self.iprint, -inf))


def _number(name: str, value: Any, least: float = 0.0) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, but is {value!r}")
    if not float(value) >= least:
        raise ValueError(f"{name} must be zero or more, but is {value!r}")
    return float(value)


def read_constants(kind: type[PaperConstants], given: dict[str, Any]) -> PaperConstants:
    """A paper's constants with the user's changes. Warns of the options that nothing here knows."""
    if unknown := [name for name in given if name not in kind.declared and name not in IGNORED]:
        _warn_unknown(unknown, [*kind.declared, *IGNORED, *(field.name for field in dataclasses.fields(Options))])
    return kind(**{name: _checked(name, kind.declared[name], given[name]) for name in given if name in kind.declared})


def _checked(name: str, declared: Declaration, value: Any) -> Any:
    if isinstance(declared.default, bool):
        if value not in (True, False):
            raise ValueError(f"{name} must be True or False, but is {value!r}")
        return bool(value)
    if not declared.low < _number(name, value, -inf) < declared.high:
        raise ValueError(f"{name} must lie strictly between {declared.low:g} and {declared.high:g}, but is {value!r}")
    return float(value)


def _warn_unknown(unknown: list[str], known: list[str]) -> None:
    from difflib import get_close_matches

    hints = [f"{match[0]!r} for {name!r}" for name in unknown if (match := get_close_matches(name.lower(), known, 1))]
    hint = f". Did you mean {', '.join(hints)}?" if hints else ""
    warnings.warn(f"Unknown solver options: {', '.join(unknown)}{hint}", OptimizeWarning, stacklevel=5)
