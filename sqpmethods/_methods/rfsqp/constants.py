"""The paper's constants."""

from __future__ import annotations

from ..._core.constants import PaperConstants, constant


class Constants(PaperConstants):
    alpha: float = constant(0.1, "α", "Step 2", "fraction of the predicted decrease in the Armijo condition", high=0.5)
    beta: float = constant(0.5, "β", "Step 2", "backtracking factor of the arc search", high=1)
    tau: float = constant(2.5, "τ", "QPᶜ", "power of the step's norm by which the correction aims inside", 2, 3)
    # None stands for √ε, where ε is the tolerance of (4.1).
    epsilon_l: float | None = constant(None, "ε_ℓ", "Step 3", "norm of the step below which the tilts shrink")
    c_min: float = constant(1e-3, "C_min", "Step 3", "least factor of a tilt")
    c_max: float = constant(1e3, "C_max", "Step 3", "greatest factor of a tilt")
    delta_c: float = constant(2.0, "δ_c", "Section 4", "ratio by which the factor of a tilt changes", low=1)
    d_max: float = constant(10.0, "D", "Step 3", "longest least-squares estimate to trust, relative to ε_ℓ")
