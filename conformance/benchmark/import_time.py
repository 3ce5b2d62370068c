"""The section on what importing the package costs."""

from __future__ import annotations

import subprocess
import sys
from statistics import median

from .bench import Bench
from .page import figure, table

REPEATS = 7
SCRIPT = """
from time import perf_counter
start = perf_counter()
import scipy.optimize
middle = perf_counter()
import sqpmethods
print((perf_counter() - middle) / (middle - start))
"""


def import_time(bench: Bench) -> str:
    bench.say("timing the import")
    ratios = [float(subprocess.check_output([sys.executable, "-c", SCRIPT])) for _ in range(REPEATS)]
    return table(["Import", "Added time / `import scipy.optimize`"], [["`import sqpmethods`", figure(median(ratios))]])
