"""Test problems by name, and the sets that they form."""

from __future__ import annotations

import json
from pathlib import Path

from . import cutest, large
from .model import Model


def best_values(problem_set: str) -> dict[str, float]:
    """The problems of `hs`, `cutest`, `dense`, `sparse` or `huge`, each with its best known objective."""
    return json.loads((Path(__file__).parent / "sets" / f"{problem_set}.json").read_text())


def load(name: str) -> Model:
    """A CUTEst problem such as `HS71`, or one of any size such as `chain-100`."""
    return large.load(name) if name[0].islower() else cutest.load(name)
