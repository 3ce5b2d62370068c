"""Runs the papers' own experiments as published and by default, and writes docs/papers.md and its plots."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from textwrap import fill

import sqpmethods

from .. import problems
from ..benchmark.page import machine
from . import all_five, fisqp, rfsqp, squid, stabilized, steering
from .experiments import MAX_ITERATIONS, Experiments

COMMAND = "python -m conformance.papers"
ROOT = Path(__file__).parents[2]
SECTIONS = (all_five, squid, steering, rfsqp, fisqp, stabilized)

INTRODUCTION = """\
# The papers' experiments

Each method runs here in two ways. *As published* is `options={{"as_published": True}}`: the paper's algorithm, with no
scaling, restart or other safeguard. *By default* is what you get without that option. Each method's page lists what the
default changes.

`{command}` writes this page and its plots. All our figures come from that run, with sqpmethods {version} on {machine}.

The Hock-Schittkowski problems are {count} of CUTEst's. An answer is judged from the returned point alone, as in the
[benchmarks](benchmarks.md). A run fails after {iterations:,} iterations or {limit:g} seconds of processor time."""


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog=COMMAND, description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="PROBLEM", help="just these Hock-Schittkowski problems, as HS71")
    parser.add_argument("--output", type=Path, metavar="DIR", help="by default docs, or build/papers for a subset")
    parser.add_argument("--limit", type=float, default=1.0, help="processor seconds for one solve")
    args = parser.parse_args(words)
    known = problems.best_values("hs")
    if unknown := [name for name in args.only or () if name not in known]:
        parser.error(f"--only: no problem is named {', '.join(unknown)}; see conformance/problems/sets/hs.json")
    if not 0 < args.limit < 1e6:
        parser.error("--limit must be a positive number of seconds")
    output = args.output or (ROOT / "build" / "papers" if args.only else ROOT / "docs")
    (output / "images").mkdir(parents=True, exist_ok=True)
    experiments = Experiments(output, list(dict.fromkeys(args.only or known)), args.limit)
    parts = [
        INTRODUCTION.format(
            command=COMMAND,
            version=sqpmethods.__version__,
            machine=machine(),
            count=len(experiments.names),
            iterations=MAX_ITERATIONS,
            limit=args.limit,
        )
    ]
    for module in SECTIONS:
        print(module.__doc__.splitlines()[0], file=sys.stderr, flush=True)
        parts += module.section(experiments)
    (output / "papers.md").write_text("\n\n".join(map(wrapped, parts)) + "\n", encoding="utf-8")
    print(f"wrote {output / 'papers.md'}", file=sys.stderr)


def wrapped(markdown: str) -> str:
    """With its paragraphs filled. Tables, lists, headings and pictures stay as they are."""
    return "\n\n".join(
        block if block[0] in "|-#!" else fill(block, 120, break_long_words=False, break_on_hyphens=False)
        for block in markdown.split("\n\n")
    )
