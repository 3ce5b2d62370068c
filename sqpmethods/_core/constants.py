"""A paper's constants, which users can set as options. Each is declared once, with its symbol, equation and range."""

from __future__ import annotations

from math import inf
from typing import Any, ClassVar, NamedTuple


class Declaration(NamedTuple):
    default: Any
    symbol: str  # as the paper writes it
    where: str  # the equation or step of the paper that uses it
    meaning: str
    low: float
    high: float


def constant(default: Any, symbol: str, where: str, meaning: str, low: float = 0.0, high: float = inf) -> Any:
    """Declares a constant, which must lie strictly between `low` and `high`."""
    return Declaration(default, symbol, where, meaning, low, high)


class PaperConstants:
    """A subclass declares its constants as attributes. An instance holds their values: the defaults or the user's.

    A further subclass may declare more, and changes the default of an inherited one by assigning a plain value.
    """

    declared: ClassVar[dict[str, Declaration]] = {}

    def __init_subclass__(cls) -> None:
        cls.declared = dict(cls.declared)
        for name, value in vars(cls).items():
            if isinstance(value, Declaration):
                cls.declared[name] = value
            elif name in cls.declared:
                cls.declared[name] = cls.declared[name]._replace(default=value)

    def __init__(self, **changes: Any) -> None:
        for name, declaration in self.declared.items():
            setattr(self, name, changes.get(name, declaration.default))
