"""Runs a script with every solve that would reach scipy's SLSQP sent to one of our methods."""

from __future__ import annotations

import argparse
import atexit
import os
import runpy
import sys
from contextlib import ExitStack

from . import METHODS, instead_of_slsqp


def main() -> None:
    method, command = _read_command_line()
    sys.argv = command
    if not getattr(sys.flags, "safe_path", sys.flags.isolated):  # as `python script.py` does
        sys.path[0] = os.path.dirname(os.path.realpath(command[0]))
    with ExitStack() as block:
        block.enter_context(instead_of_slsqp(method))
        code = _run(command[0])
        atexit.register(block.pop_all().close)  # the script's threads may still be solving
    sys.exit(code)


def _read_command_line() -> tuple[str, list[str]]:
    parser = argparse.ArgumentParser(
        "python -m sqpmethods", "%(prog)s [--method NAME] script.py [args]", __doc__, allow_abbrev=False
    )
    parser.add_argument(
        "--method", type=str.lower, choices=METHODS, default="squid", metavar="NAME", help="%(choices)s; squid if none"
    )
    parser.add_argument("command", nargs=argparse.REMAINDER, metavar="script.py [args]", help="what to run")
    given = parser.parse_args()
    if not given.command:
        parser.error("name the script to run")
    if not os.path.exists(given.command[0]):
        parser.error(f"there is no script {given.command[0]!r}")
    return given.method, given.command


def _run(script: str) -> str | int | None:
    """The script's exit code."""
    try:
        runpy.run_path(script, run_name="__main__")
    except SystemExit as end:
        return end.code
    return None


if __name__ == "__main__":
    main()
