"""Markdown tables, and their places in benchmarks.md."""

from __future__ import annotations

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib import metadata
from math import isnan
from pathlib import Path

import sqpmethods

NOTHING = "–"
PACKAGES = ("scipy", "numpy", "casadi", "unopy")


def figure(value: float) -> str:
    """Two or three significant digits, without an exponent."""
    if isnan(value):
        return NOTHING
    decimals = sum(value < threshold for threshold in (10, 3, 0.1))
    return f"{value:,.{decimals}f}"


def ratio(value: float) -> str:
    """Of our cost over a peer's. Bold where we lose."""
    return f"**{figure(value)}**" if value >= 1.005 else figure(value)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> str:
    rule = ["---" if column < text_columns else "--:" for column in range(len(header))]
    return "\n".join("| " + " | ".join(map(str, cells)) + " |" for cells in (header, rule, *rows))


def write_section(page: Path, name: str, text: str, command: str) -> None:
    """Replaces what stands between the section's two markers, and nothing else."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(begin)
    _, found, after = rest.partition(end)
    if not found:
        raise ValueError(f"{page} lacks the markers {begin} and {end}")
    source = f"<sub>`{command}` with sqpmethods {sqpmethods.__version__} on {machine()}.</sub>"
    page.write_text(f"{before}{begin}\n\n{text}\n\n{source}\n\n{end}{after}", encoding="utf-8")


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    versions = [f"{name} {found.version}" for name in PACKAGES for found in [*metadata.distributions(name=name)][:1]]
    processor = f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"
    return f"{processor}; Python {platform.python_version()}, {', '.join(versions)}"
