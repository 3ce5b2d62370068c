"""Runs our methods beside their peers, and writes the tables and pictures of docs/benchmarks.md."""

from __future__ import annotations

import argparse
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

from .. import problems
from ..problems.cutest import CACHE
from . import counts, times
from .bench import Bench
from .callers import callers
from .control_loop import control_loop
from .fit_times import fit_times
from .fits import fits
from .generated import generated
from .import_time import import_time
from .page import write_section
from .runs import RUNS
from .store import Store
from .trajectories import trajectories
from .warm_start import warm_start
from .workers import speed_up

COMMAND = "python -m conformance.benchmark"
ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "benchmarks.md"
SECTIONS: dict[str, Callable[[Bench], str]] = {
    "solved": counts.solved_counts,
    "generated": generated,
    "small": times.small,
    "large": times.large,
    "fits": fits,
    "fit-times": fit_times,
    "callers": callers,
    "trajectories": trajectories,
    "methods": times.methods,
    "safeguards": times.safeguards,
    "import": import_time,
    "losses": counts.losses,
    "workers": speed_up,
    "warm-start": warm_start,
    "control-loop": control_loop,
}
CALLERS = ("arch", "control", "lmfit", "OpenMDAO", "pyhf", "PyPortfolioOpt", "statsmodels")
TRAJECTORIES = ("bead", "cart", "climb", "launch")
QUICK = [
    "HS6",
    "HS21",
    "HS35",
    "HS71",
    "HS100",
    "BT1",
    "CB2",
    "portfolio-100",
    "oscillator-600",
    "30_ieee",
    "MISRA1B",
    "lmfit",
    "launch",
]


def parse(words: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog=COMMAND, description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; by default all")
    subset = parser.add_mutually_exclusive_group()
    subset.add_argument("--only", nargs="+", metavar="PROBLEM", help="solve just these, such as HS71 or lmfit")
    subset.add_argument("--quick", dest="only", action="store_const", const=QUICK, help="solve just a few problems")
    parser.add_argument("--output", type=Path, metavar="DIR", help="by default docs, or build/benchmark for a subset")
    parser.add_argument("--patience", type=float, default=1.0, metavar="FACTOR", help="multiplies every time limit")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="solves at a time; give each a core")
    parser.add_argument("--retime", action="store_true", help="time stored solves again, but not stored failures")
    parser.add_argument("--peers", action="store_true", help="only store the peers' results that need no timing")
    parser.add_argument("--store", type=Path, default=CACHE / "benchmark", metavar="DIR", help="by default %(default)s")
    args = parser.parse_args(words)
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"no section is named {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    known = {name for each in ("fits", *(run.problem_set for run in RUNS)) for name in problems.best_values(each)}
    if unknown := [name for name in args.only or () if name not in known and name not in CALLERS + TRAJECTORIES]:
        parser.error(f"no problem is named {', '.join(unknown)}; see conformance/problems/sets")
    if not 0 < args.patience < 1e6:
        parser.error("--patience must be a positive factor")
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")
    return args


def main(words: list[str] | None = None) -> None:
    args = parse(words)
    output = args.output or (ROOT / "build" / "benchmark" if args.only else PAGE.parent)
    bench = Bench(output, Store(args.store), args.only, args.patience, args.jobs, args.retime, args.peers)
    if args.peers:
        fits(bench)
        bench.measure(run for run in RUNS if not run.is_timed)
        return
    page = output / PAGE.name
    if not page.exists():
        output.mkdir(parents=True, exist_ok=True)
        shutil.copy(PAGE, page)
    flags = f" --only {' '.join(args.only)}" if args.only else ""
    flags += f" --patience {args.patience:g}" if args.patience != 1 else ""
    if not args.sections:
        bench.measure(RUNS)
    for name in args.sections or SECTIONS:
        text = SECTIONS[name](bench)
        write_section(page, name, text, f"{COMMAND} {name}{flags}")
        bench.say(f"wrote {name} to {page}")
        print(file=sys.stderr)
        print(f"{text}\n", flush=True)
