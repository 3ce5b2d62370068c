"""Test problems by name, and the sets that they form."""

from __future__ import annotations

import json
from pathlib import Path

from . import cutest, grids, large
from .model import Model


def best_values(problem_set: str) -> dict[str, float]:
    """The problems of a set in `sets`, each with its best known objective."""
    return json.loads((Path(__file__).parent / "sets" / f"{problem_set}.json").read_text())


def load(name: str) -> Model:
    """A CUTEst problem such as `HS71`, a power grid such as `30_ieee`, or one of any size such as `chain-100`."""
    return (grids if name[0].isdigit() else large if name[0].islower() else cutest).load(name)
