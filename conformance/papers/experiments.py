"""What the sections share: the two modes, the runs on Hock and Schittkowski's problems, and the plots' files."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from sqpmethods import Status

from ..benchmark.bench import Rows
from ..benchmark.runs import Run
from ..comparison import Method, compare

PUBLISHED, DEFAULT = "as published", "by default"
MODES = {PUBLISHED: {"as_published": True}, DEFAULT: {}}
COLOURS = {PUBLISHED: "#0072b2", DEFAULT: "#d55e00"}
MAX_ITERATIONS = 1000  # As in the experiments of Burke, Curtis and Wang.


@dataclass(frozen=True)
class Experiments:
    output: Path
    names: list[str]  # of the Hock-Schittkowski problems
    limit: float

    def rows(self, method: Method, order: int, variant: str = "") -> Rows:
        """By mode, and then by problem."""
        methods = {mode: partial(method, maxiter=MAX_ITERATIONS, **options) for mode, options in MODES.items()}
        return self.rows_of(methods, order, variant)

    def rows_of(self, methods: dict[str, Method], order: int, variant: str) -> Rows:
        return compare(Run("hs", order, (), self.limit, variant), methods, self.names)

    def picture(self, figure: Figure, name: str, description: str) -> str:
        """Saves it, and returns the Markdown that shows it."""
        figure.savefig(path := self.output / "images" / f"{name}.png", dpi=100)
        with Image.open(path) as image:  # a palette makes the file a third as large
            image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)
        return f"![{description}](images/{name}.png)"


def listed(items: Iterable[object]) -> str:
    """As in a sentence: "a, b and c", or "none"."""
    *others, last = [str(item) for item in items] or ["none"]
    return f"{', '.join(others)} and {last}" if others else last


def status_name(status: int) -> str:
    return f"`{Status(status).name}`"
