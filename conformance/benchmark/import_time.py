"""The section on the time that importing the package takes."""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import sqpmethods

from .bench import Bench
from .page import figure, table

IMPORT_TIMINGS = 7  # Of each import. The least is reported.
MODULES = ("scipy.optimize", "sqpmethods")
PROGRAM = "from time import process_time as now; start = now(); import {}; print(now() - start)"


def import_time(bench: Bench) -> str:
    """The first round compiles the bytecode, as installing does."""
    bench.say("timing the imports")
    with TemporaryDirectory() as bytecode:
        environment = os.environ | {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
        rounds = [[_seconds(module, environment) for module in MODULES] for _ in range(1 + IMPORT_TIMINGS)]
    least = [min(times) for times in zip(*rounds, strict=True)]
    lines = [
        [f"`import {m}`", figure(seconds), figure(seconds / least[0])]
        for m, seconds in zip(MODULES, least, strict=True)
    ]
    return table(["In a new process", "Seconds", "Over `scipy.optimize`"], lines)


def _seconds(module: str, environment: dict[str, str]) -> float:
    words = [sys.executable, "-c", PROGRAM.format(module)]
    return float(subprocess.check_output(words, cwd=Path(sqpmethods.__file__).parents[1], env=environment))
