"""The paper's constants. It gives no values, so these are ours."""

from __future__ import annotations

from ..._core.constants import PaperConstants, constant


class Constants(PaperConstants):
    initial_regularization: float = constant(1e-4, "μᴿ₀", "(2.15)", "initial regularisation parameter")
    initial_mu: float = constant(1.0, "μ₀", "(2.27)", "initial penalty parameter of the line search")
    y_max: float = constant(1e6, "y_max", "(2.18)", "bound on the multiplier estimate")
    phi_max: float = constant(1e3, "φ_max", "(2.14)", "initial bound on the two measures of progress")
    beta: float = constant(1e-5, "β", "(2.14)", "weight of the lesser term in each measure of progress", high=1)
    epsilon_a: float = constant(1e-6, "ε_a", "(2.1)", "greatest distance at which a bound is ε-active", high=1)
    gamma: float = constant(0.5, "γ", "(2.15)", "power of the KKT residual that bounds ε and μᴿ", high=1)
    lambda_: float = constant(
        0.2, "λ", "(2.22)", "power of the KKT residual that bounds a wrong-signed multiplier", high=1
    )
    gamma_s: float = constant(
        1e-3, "γ_S", "(2.27)", "fraction of the predicted decrease in the Armijo condition", high=0.5
    )
    initial_tau: float = constant(0.1, "τ₀", "(2.17)", "initial tolerance of an M-iterate")
