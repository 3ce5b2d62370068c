"""The options that all methods share, each declared once with its type, default and description.

The methods' signatures, docstrings and type stub are made from these declarations.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from math import inf
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .constants import Declaration, PaperConstants
from .output.warning import warn
from .qp.solver import check_backend
from .user.parse import SCHEMES

# trust-constr's options for machinery that these methods do not have. They are accepted, and have no effect.
IGNORED_OPTIONS = (
    "initial_tr_radius", "initial_constr_penalty", "barrier_tol", "initial_barrier_parameter",
    "initial_barrier_tolerance", "sparse_jacobian", "factorization_method",
)  # fmt: skip
WorkersLike = int | Executor | Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
ABSOLUTE_TOLERANCE = 1e-6  # That of a run as published, unless the user gives another.
STEP_OPTIONS = ("eps", "finite_diff_rel_step")  # The options that may have an entry for each variable.


def _option(default: Any, description: str) -> Any:
    return dataclasses.field(default=default, metadata={"description": description})


@dataclasses.dataclass(slots=True, eq=False, repr=False, kw_only=True)
class Options:
    """Checks the options, and reduces SLSQP's and trust-constr's to one set. A limit that is not given stays None."""

    maxiter: float | None = _option(
        None, "The maximum number of iterations. By default 3000, or ten for each variable if that is more."
    )
    tol: float | None = _option(None, "Sets `ftol` and `gtol`, unless either is given.")
    ftol: float | None = _option(None, "The absolute accuracy wanted of the objective and the constraints.")
    gtol: float | None = _option(None, "The absolute accuracy wanted of the Lagrangian's gradient and the constraints.")
    xtol: float | None = _option(None, "Stop refining a solution once the step is shorter than this.")
    feastol: float | None = _option(
        None,
        "The largest constraint violation that counts as feasible, in the constraints' own units. By default it is "
        "1e-8 relative to each constraint's magnitude.",
    )
    maxfev: float | None = _option(
        None, "The maximum number of calls of `fun`, finite differences included. It is never exceeded."
    )
    maxtime: float | None = _option(
        None, "The time limit in seconds. It can be exceeded by one evaluation or one subproblem."
    )
    disp: bool = _option(False, "Whether to print a summary at the end.")
    iprint: int = _option(1, "With `disp`, as in SLSQP: 0 prints nothing, 1 the summary, and 2 each iteration too.")
    verbose: int = _option(0, "As in trust-constr: 0 prints nothing, 1 the summary, and 2 each iteration too.")
    eps: ArrayLike | None = _option(
        None,
        "The absolute step of finite differences. By default the step suits the functions' precision. A run that can "
        "get no further with a given step goes on with steps of its own.",
    )
    finite_diff_rel_step: ArrayLike | None = _option(
        None, "The relative step of finite differences. It takes precedence over `eps`."
    )
    diff_scheme: Literal["2-point", "3-point", "cs"] | None = _option(
        None,
        "Forward differences, central differences or the complex step. Forward differences are the default, and give "
        "way to central ones when those are needed.",
    )
    detect_sparsity: bool = _option(
        True, "Whether to find out which variables each differenced function depends on, and so save calls."
    )
    workers: WorkersLike | None = _option(
        None,
        "Evaluates finite differences in parallel: a number of processes, -1 for one on each core, a map-like "
        "callable, or a `concurrent.futures.Executor`.",
    )
    scaling: bool = _option(True, "Whether to rescale variables, objective and constraints of unusual magnitude.")
    x_scale: ArrayLike | None = _option(
        None,
        "The variables' scales: a positive number, or one for each variable. Each is rounded to a power of two, and "
        "the run then measures no others.",
    )
    qp_solver: str | None = _option(
        None, "The name of an installed qpsolvers back end. By default one is chosen by size and structure."
    )
    warm_start: OptimizeResult | None = _option(
        None, "An earlier result, or a callback's ``intermediate_result``, to resume from."
    )
    history: bool = _option(False, "Whether to record each iteration in ``result.history``.")
    interior_start: bool = _option(
        True, "Whether a large sparse problem first takes interior-point steps, after which the method finishes."
    )
    as_published: bool = _option(
        False,
        "Whether to run the paper's algorithm alone, with its own constants and an absolute test for success. There is "
        "then no scaling, restart or other safeguard, and linear algebra is dense.",
    )

    @property
    def tolerance(self) -> float:
        """The least of the absolute tolerances that the user gave, or else the default."""
        return min((given for given in (self.ftol, self.gtol) if given is not None), default=ABSOLUTE_TOLERANCE)

    def __post_init__(self) -> None:
        for name in NUMBER_OPTIONS:
            if (value := getattr(self, name)) is not None:
                setattr(self, name, _number(name, value))
        for name in BOOLEAN_OPTIONS:
            _boolean(name, getattr(self, name))
        if self.ftol is None and self.gtol is None:
            self.ftol = self.gtol = self.tol
        if self.diff_scheme is not None and self.diff_scheme not in SCHEMES:
            raise ValueError(f"diff_scheme must be one of {SCHEMES}, but is {self.diff_scheme!r}")
        if self.x_scale is not None and not _is_positive(self.x_scale):
            raise ValueError(f"x_scale must hold positive, finite numbers, but is {self.x_scale!r}")
        check_backend(self.qp_solver)
        verbose = _number("verbose", self.verbose) if self.verbose else 0
        if self.disp:
            verbose = max(verbose, 1 if self.iprint is None else _number("iprint", self.iprint, -inf))
        self.verbose = int(min(verbose, 2))


DECLARED_OPTIONS = {field.name: field for field in dataclasses.fields(Options)}
NUMBER_OPTIONS = [name for name, field in DECLARED_OPTIONS.items() if field.type == "float | None"]
# SLSQP takes any value of `disp` for its truth, so that one is not checked.
BOOLEAN_OPTIONS = [name for name, field in DECLARED_OPTIONS.items() if field.type == "bool" and name != "disp"]


def read_options(given: Mapping[str, Any], paper: type[PaperConstants]) -> tuple[Options, PaperConstants]:
    """The shared options, and the paper's constants with the user's changes. Warns of names that are neither."""
    shared, constants, unknown = {}, {}, []
    for name, value in given.items():
        if name in DECLARED_OPTIONS:
            shared[name] = value
        elif name in paper.declared:
            constants[name] = _constant(name, paper.declared[name], value)
        elif name not in IGNORED_OPTIONS:
            unknown.append(name)
    if unknown:
        _warn_unknown(unknown, [*paper.declared, *IGNORED_OPTIONS, *DECLARED_OPTIONS])
    return Options(**shared), paper(**constants)


def _number(name: str, value: Any, least: float = 0.0) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, but is {value!r}")
    if not float(value) >= least:
        raise ValueError(f"{name} must be zero or more, but is {value!r}")
    return float(value)


def _is_positive(value: ArrayLike) -> bool:
    entries = np.asarray(value)
    return entries.dtype.kind in "fiu" and bool(np.all((entries > 0) & (entries < inf)))


def _boolean(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, but is {value!r}")
    return bool(value)


def _constant(name: str, declared: Declaration, value: Any) -> Any:
    if isinstance(declared.default, bool):
        return _boolean(name, value)
    if not declared.low < _number(name, value, -inf) < declared.high and value != declared.default:
        raise ValueError(f"{name} must lie strictly between {declared.low:g} and {declared.high:g}, but is {value!r}")
    return float(value)


def _warn_unknown(unknown: list[str], known: list[str]) -> None:
    from difflib import get_close_matches

    hints = [f"{match[0]!r} for {name!r}" for name in unknown if (match := get_close_matches(name.lower(), known, 1))]
    hint = f". Did you mean {', '.join(hints)}?" if hints else ""
    warn(f"Unknown solver options: {', '.join(unknown)}{hint}")
