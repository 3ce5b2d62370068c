import pytest

from sqpmethods._large.interior_point import handover


@pytest.fixture
def no_patience_with_quasi_newton_steps(monkeypatch):
    """Hessians are then differenced after one step, as they are later on a hard problem."""
    monkeypatch.setattr(handover, "FIRST_ALLOWANCE", 0)
    monkeypatch.setattr(handover, "FAST_STEP_CONTRACTION", 0.0)
