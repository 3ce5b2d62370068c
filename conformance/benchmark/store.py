"""Keeps measurements on disk, for as long as the machine, the solver and the way of measuring stay the same."""

from __future__ import annotations

import hashlib
import json
import os
from functools import cache
from pathlib import Path
from typing import Any

import sqpmethods

from .page import machine
from .solvers import is_ours

HERE = Path(__file__).parent
PROBLEMS = HERE.parent / "problems"
MEASURING_CODE = (HERE / "attempt.py", HERE / "solvers.py", PROBLEMS / "judge.py", PROBLEMS / "fits.py")


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def get(self, solver: str, *task: object) -> dict[str, Any] | None:
        path = self._path(solver, task)
        return json.loads(path.read_text()) if path.exists() else None

    def put(self, solver: str, *task: object, fields: dict[str, Any]) -> None:
        path = self._path(solver, task)
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_text(json.dumps(fields))
        unfinished.replace(path)

    def _path(self, solver: str, task: tuple[object, ...]) -> Path:
        return self.folder / _fingerprint(is_ours(solver)) / f"{_digest(repr((solver, task)).encode())}.json"


@cache
def _fingerprint(is_our_solver: bool) -> str:
    """Any change to the package's source gives our methods a new one, and leaves the peers theirs."""
    sources = sorted(Path(sqpmethods.__file__).parent.rglob("*.py")) if is_our_solver else []
    content = b"".join(path.read_bytes() for path in (*MEASURING_CODE, *sources))
    return f"{'ours' if is_our_solver else 'peers'}-{_digest(machine().encode() + content)}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]
