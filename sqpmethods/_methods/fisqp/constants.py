"""The paper's constants. It gives no values, so these start from those of the authors' code in GALAHAD."""

from __future__ import annotations

from ..._core.constants import PaperConstants, constant


class Constants(PaperConstants):
    initial_penalty: float = constant(10.0, "σ₀", "(2.1)", "initial penalty parameter")
    penalty_increase: float = constant(5.0, "σ_inc", "(2.19)", "least increase of the penalty parameter")
    eta_v: float = constant(1e-3, "η_v", "(2.16)", "fraction of the steering step's decrease to retain", high=1)
    eta_sigma: float = constant(1e-6, "η_σ", "(2.19)", "fraction of it that the penalty model must show", high=1)
    eta_phi: float = constant(1e-3, "η_φ", "(2.36)", "fraction of the predictor's decrease to retain", high=1)
    beta: float = constant(0.98, "β", "(2.29)", "the filter's margin in the violation", high=1)
    gamma: float = constant(1e-3, "γ", "(2.29)", "the filter's margin in the objective", high=1)
    gamma_v: float = constant(1e-3, "γ_v", "(2.30)", "decrease of f, over that of v, that asks for an o-pair", high=1)
    gamma_f: float = constant(1e-4, "γ_f", "(2.31)", "fraction of the objective's predicted decrease", high=1)
    gamma_phi: float = constant(1e-4, "γ_φ", "(2.34)", "fraction of the penalty function's predicted decrease", high=1)
    xi: float = constant(0.5, "ξ", "Algorithm 1", "backtracking factor", high=1)
    min_radius: float = constant(1e-6, "δ_min", "(2.10)", "least trust radius of the steering LP")
    max_radius: float = constant(100.0, "δ_max", "(2.10)", "greatest and initial trust radius of the steering LP")
    accelerator_radius: float = constant(100.0, "δᵃ", "(2.25)", "longest correction to the predictor")
    accelerate: bool = constant(True, "sᵃ", "(2.25)", "whether to try the accelerator step")
    bfgs_predictor: bool = constant(False, "B", "(2.12)", "whether the predictor is quasi-Newton even with Hessians")
