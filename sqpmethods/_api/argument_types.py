"""The types of the arguments that the public functions share with `scipy.optimize.minimize`."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeAlias

from numpy.typing import ArrayLike
from scipy.optimize import Bounds, HessianUpdateStrategy, LinearConstraint, NonlinearConstraint, OptimizeResult

Scheme: TypeAlias = Literal["2-point", "3-point", "cs"]
JacobianLike: TypeAlias = Callable[..., object] | Scheme | bool
HessianLike: TypeAlias = Callable[..., object] | Scheme | HessianUpdateStrategy
BoundsLike: TypeAlias = Bounds | Iterable[Iterable[ArrayLike | None]]
Constraint: TypeAlias = dict[str, Any] | LinearConstraint | NonlinearConstraint
ConstraintsLike: TypeAlias = Constraint | Iterable[Constraint]
MethodLike: TypeAlias = str | Callable[..., OptimizeResult]
