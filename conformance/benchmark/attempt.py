"""One solve in a process of its own, so that a crash or a hang costs one row."""

from __future__ import annotations

import ctypes
import multiprocessing
import os
import signal
import sys
import time
import warnings
from dataclasses import dataclass
from math import nan
from multiprocessing.connection import Connection
from pathlib import Path

from .solvers import Answer, Solve

FORK = multiprocessing.get_context("fork")
MAX_TIMINGS = 3  # Of one solve. The least is reported.
MAX_TIMING_SECONDS = 0.05  # A solve is not timed again once its timings add up to this.


@dataclass(frozen=True)
class Attempt:
    answer: Answer
    seconds: float
    megabytes: float


def attempt(solve: Solve, limit: float, timed: bool) -> Attempt | str:
    """The outcome, or else "timeout" or "crashed"."""
    if timed:
        _release_freed_memory()
    receiver, sender = FORK.Pipe(duplex=False)
    child = FORK.Process(target=_solve_and_send, args=(sender, solve, limit, timed))
    child.start()
    sender.close()
    with receiver:
        try:
            return receiver.recv()
        except EOFError:
            child.join()
            return "timeout" if child.exitcode == -signal.SIGPROF else "crashed"
        finally:
            child.join()


def _solve_and_send(pipe: Connection, solve: Solve, limit: float, timed: bool) -> None:
    warnings.simplefilter("ignore")
    for stream in (1, 2):  # the compiled peers print whatever their options say
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    before = _megabytes("RssAnon")
    times: list[float] = []
    while not times or (timed and len(times) < MAX_TIMINGS and sum(times) < MAX_TIMING_SECONDS):
        signal.setitimer(signal.ITIMER_PROF, limit)  # it counts processor time, so a busy machine changes no verdict
        start = time.thread_time()  # while a timer runs, Linux advances the process's clock only in ticks
        answer = solve()
        times.append(time.thread_time() - start)
    signal.setitimer(signal.ITIMER_PROF, 0)
    pipe.send(Attempt(answer, min(times), _megabytes("VmHWM") - _megabytes("RssFile") - before))


def _release_freed_memory() -> None:
    """Or else the solver could use it without raising the peak."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines() if sys.platform == "linux" else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(f"{field}:")), nan)
