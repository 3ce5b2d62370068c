"""Test problems by name, and the sets that they form."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from . import cutest, grids, large
from .model import Model


def best_values(problem_set: str) -> dict[str, Any]:
    """The problems of a set in `sets`, each with its best known objective, or for `fits` its best parameters."""
    return json.loads((Path(__file__).parent / "sets" / f"{problem_set}.json").read_text())


def load(name: str) -> Model:
    """A CUTEst problem such as `HS71`, a power grid such as `30_ieee`, or one of any size such as `chain-100`."""
    if name[0].isdigit():
        return grids.load(name)
    return large.load(name) if name[0].islower() else cutest.load(name)
