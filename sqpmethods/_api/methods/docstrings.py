"""The methods' docstrings: what is said of each, and the template that they share."""

from __future__ import annotations

from textwrap import fill
from typing import NamedTuple

from ..._core.constants import PaperConstants
from ..._core.options import DECLARED_OPTIONS

DOCSTRING_WIDTH = 116  # The number of characters at which a docstring is wrapped, indentation included.
INDENT = "    "


class Description(NamedTuple):
    summary: str
    details: str
    reference: str


DESCRIPTIONS = {
    "squid": Description(
        "Minimise a function by SQuID, an SQP method that detects infeasibility quickly.",
        "This is the default. It is designed to converge as fast to a point of least violation, where the constraints "
        "cannot be met, as to a solution.",
        'J. V. Burke, F. E. Curtis and H. Wang, "A sequential quadratic optimization algorithm with rapid '
        'infeasibility detection", SIAM Journal on Optimization 24, 2014.',
    ),
    "steering": Description(
        "Minimise a function by an exact penalty SQP method that steers its own penalty parameter.",
        "Its subproblems have a solution even where the linearised constraints have none.",
        'R. H. Byrd, G. López-Calva and J. Nocedal, "A line search exact penalty method using steering rules", '
        "Mathematical Programming 133, 2012.",
    ),
    "fisqp": Description(
        "Minimise a function by FiSQP, a filter SQP method with no restoration phase.",
        "A filter accepts a step that improves either the objective or the constraint violation.",
        'N. I. M. Gould, Y. Loh and D. P. Robinson, "A filter method with unified step computation for nonlinear '
        'optimization", SIAM Journal on Optimization 24, 2014.',
    ),
    "stabilized": Description(
        "Minimise a function by stabilized SQP, with a primal-dual augmented Lagrangian as its merit function.",
        "It allows constraints whose gradients are linearly dependent, and more equalities than variables.",
        'P. E. Gill, V. Kungurtsev and D. P. Robinson, "A stabilized SQP method: global convergence", IMA Journal of '
        "Numerical Analysis 37, 2017.",
    ),
    "rfsqp": Description(
        "Minimise a function by RFSQP, an SQP method whose iterates stay within the inequality constraints.",
        "The objective is never called where an inequality or a bound is violated, so it need not be defined there.",
        'C. T. Lawrence and A. L. Tits, "A computationally efficient feasible sequential quadratic programming '
        'algorithm", SIAM Journal on Optimization 11, 2001.',
    ),
}

TEMPLATE = """{summary}

{details}

    Pass it as ``method=`` to `scipy.optimize.minimize`, with the keywords from `maxiter` on in ``options``.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for `scipy.optimize.minimize`, in any form that SLSQP or trust-constr accepts.
{options}

    Returns
    -------
    OptimizeResult
        With the fields of SLSQP and of trust-constr, and ``termination``, ``phases``, ``nqp``, ``conflict``,
        ``sparsity``, ``history`` and ``state``. ``status`` equals a member of `Status`.

    Other Parameters
    ----------------
{constants}

    References
    ----------
{reference}

    Examples
    --------
    The point of the unit disc that is nearest to (3, 4):

    >>> import sqpmethods
    >>> from scipy.optimize import minimize
    >>> disc = {{"type": "ineq", "fun": lambda x: 1 - x @ x}}
    >>> result = minimize(lambda x: sum((x - [3, 4]) ** 2), [0, 0], method=sqpmethods.{name}, constraints=disc)
    >>> result.success, result.x.round(4)
    (True, array([0.6, 0.8]))
    """


def docstring(name: str, constants: str) -> str:
    """The numpydoc docstring of a method, with `constants` as its section of other parameters."""
    description = DESCRIPTIONS[name]
    return TEMPLATE.format(
        name=name,
        summary=description.summary,
        details=_wrapped(description.details, INDENT),
        options=_describe_options(),
        constants=constants,
        reference=_wrapped(description.reference, INDENT),
    )


def describe_constants(paper: type[PaperConstants]) -> str:
    return "\n".join(
        parameter_entry(
            f"{name} : {type(each.default).__name__}, default {each.default}",
            f"{each.symbol} of {each.where}: {each.meaning}.",
        )
        for name, each in paper.declared.items()
    )


def _describe_options() -> str:
    entries = []
    for name, field in DECLARED_OPTIONS.items():
        kind = str(field.type).removesuffix(" | None")
        default = "optional" if field.default is None else f"default {field.default}"
        entries.append(parameter_entry(f"{name} : {kind}, {default}", field.metadata["description"]))
    return "\n".join(entries)


def parameter_entry(heading: str, description: str) -> str:
    return f"    {heading}\n{_wrapped(description, 2 * INDENT)}"


def _wrapped(text: str, indent: str) -> str:
    return fill(text, DOCSTRING_WIDTH, initial_indent=indent, subsequent_indent=indent)
