"""Solves in other packages, through their public interfaces and with their own options. Each returns its objective."""

from functools import cache, partial

import arch
import arch.data.sp500
import control
import control.optimal
import lmfit
import numpy as np
import openmdao.api as om
import pyhf
import pypfopt
import statsmodels.api as sm
from openmdao.test_suite.components.sellar import SellarDerivatives
from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup


@cache
def sp500_returns():
    return 100 * arch.data.sp500.load()["Adj Close"].pct_change().dropna().to_numpy()


def volatility(days=slice(None), unit=1.0, **model):
    return -arch.arch_model(unit * sp500_returns()[days], **model).fit(disp="off").loglikelihood


def lane_change(knots=8):
    def motion(t, x, u, params):
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[0] * np.tan(u[1]) / 2.7]

    car = control.nlsys(motion, None, states=3, inputs=2)
    goal, cruise = [72.0, 3.5, 0.0], [12.0, 0.0]
    return control.optimal.solve_optimal_trajectory(
        car,
        np.linspace(0, 6, knots),
        np.zeros(3),
        control.optimal.quadratic_cost(car, np.diag([0, 0, 1.0]), np.diag([1.0, 10.0]), x0=goal, u0=cruise),
        [control.optimal.input_range_constraint(car, [9, -0.15], [15, 0.15])],
        terminal_cost=control.optimal.quadratic_cost(car, 500 * np.eye(3), None, x0=goal),
        initial_guess=np.array(cruise),
    ).cost


def predictive_step():
    cart = control.ss([[1, 0.5], [0, 1]], [[0.125], [0.5]], np.eye(2), 0, dt=0.5)
    limits = [
        control.optimal.input_range_constraint(cart, -1, 1),
        control.optimal.state_range_constraint(cart, [-10, -1.2], [10, 1.2]),
    ]
    cost = control.optimal.quadratic_cost(cart, np.eye(2), 0.1)
    return control.optimal.solve_optimal_trajectory(cart, 0.5 * np.arange(12), [4, 0], cost, limits).cost


@cache
def doctor_visits():
    data = sm.datasets.randhie.load_pandas()
    return data.endog.to_numpy()[:3000], sm.add_constant(data.exog.to_numpy()[:3000])


def lasso():
    fit = sm.Poisson(*doctor_visits()).fit_regularized(alpha=30.0, start_params=np.zeros(10), disp=0)
    return fit.mle_retvals["fopt"]


def poisson():
    return sm.Poisson(*doctor_visits()).fit(method="minimize", min_method="SLSQP", disp=0).mle_retvals["fopt"]


def holt_winters():
    water = sm.datasets.elnino.load_pandas().data.to_numpy()[:12, 1:].ravel()
    return sm.tsa.ExponentialSmoothing(water, trend="add", seasonal="add", seasonal_periods=12).fit(method="SLSQP").sse


def histogram_fit(signal=None, bins=10):
    t = np.linspace(0, 1, bins)
    peak, falling, flat = 20 * np.exp(-30 * (t - 0.6) ** 2) + 0.01, 200 * np.exp(-3 * t), 20 + 10 * t

    def sample(name, counts, *modifiers):
        keyed = [dict(zip(("name", "type", "data"), modifier, strict=True)) for modifier in modifiers]
        return {"name": name, "data": list(counts), "modifiers": keyed}

    def shape(counts, tilt):
        return "scale", "histosys", {"hi_data": list(counts * (1 + tilt)), "lo_data": list(counts * (1 - 0.7 * tilt))}

    samples = [
        sample("peak", peak, ("mu", "normfactor", None), ("acceptance", "normsys", {"hi": 1.05, "lo": 0.95})),
        sample("falling", falling, ("k", "normfactor", None), shape(falling, 0.2 * (t - 0.4))),
        sample("flat", flat, ("rate", "normsys", {"hi": 1.2, "lo": 0.8}), ("mc", "staterror", list(0.1 * flat))),
    ]
    model = pyhf.Model({"channels": [{"name": "region", "samples": samples}]}, poi_name="mu")
    data = [*np.random.default_rng(1).poisson(peak + falling + flat), *model.config.auxdata]
    fit = pyhf.infer.mle.fit if signal is None else partial(pyhf.infer.mle.fixed_poi_fit, signal)
    return fit(data, model, return_fitted_val=True)[1]


def negative_sharpe(w, means, covariance):
    return pypfopt.objective_functions.sharpe_ratio(w, means, covariance)


def daily_variance(w, means, covariance):
    return w @ covariance @ w / 252


def portfolio(objective, n=25):
    rng = np.random.default_rng(2)
    returns = rng.normal(0, 0.01, (750, 3)) @ rng.normal(0.6, 0.4, (3, n)) + rng.normal(8e-4, 0.012, (750, n))
    moments = 252 * returns.mean(axis=0), 252 * np.cov(returns.T)
    frontier = pypfopt.EfficientFrontier(*moments)
    frontier.nonconvex_objective(objective, objective_args=moments)
    return objective(frontier.weights, *moments)


def peak_fit():
    x, model = np.linspace(0, 15, 201), lmfit.models.VoigtModel() + lmfit.models.LinearModel()
    y = model.eval(model.make_params(amplitude=8, center=6, sigma=0.9, slope=0.05, intercept=0), x=x)
    y += np.random.default_rng(3).normal(0, 0.1, x.size)
    start = model.make_params(amplitude=5, center=5.5, sigma=1.2, slope=0, intercept=0)
    return model.fit(y, start, x=x, method="slsqp", calc_covar=False).chisqr


def drive(problem, objective):
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, disp=False)
    problem.setup()
    problem.set_solver_print(-1)
    problem.run_driver()
    return problem.get_val(objective)  # read from the model, as its users do


def bowl(limit):
    problem = om.Problem(reports=False)
    equations = ["f = (x - 2)**2 + x * y + (y + 2)**2", "g = x - y"]
    problem.model.add_subsystem("bowl", om.ExecComp(equations, do_coloring=False, x=10.0, y=-10.0), promotes=["*"])
    problem.model.add_design_var("x", lower=-10, upper=10)
    problem.model.add_design_var("y", lower=-10, upper=10)
    problem.model.add_objective("f")
    if limit is not None:
        problem.model.add_constraint("g", upper=limit)
    return drive(problem, "f")


def sellar():
    problem = om.Problem(SellarDerivatives(), reports=False)
    problem.model.nonlinear_solver, problem.model.linear_solver = om.NonlinearBlockGS(), om.DirectSolver()
    problem.model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0)
    problem.model.add_design_var("x", lower=0.0, upper=10.0)
    problem.model.add_objective("obj")
    problem.model.add_constraint("con1", upper=0.0)
    problem.model.add_constraint("con2", upper=0.0)
    return drive(problem, "obj")


def beam(elements=20):
    model = BeamGroup(E=1.0, L=1.0, b=0.1, volume=0.01, num_elements=elements)
    return drive(om.Problem(model, reports=False), "compliance_comp.compliance")


CASES = {
    "arch: GJR-GARCH with t errors": partial(volatility, o=1, dist="t"),
    "arch: returns as fractions": partial(volatility, unit=0.01, rescale=False),
    "arch: EGARCH on a kink": partial(volatility, days=slice(2800, 3800), mean="AR", lags=1, vol="EGARCH", o=1),
    "control: lane change": lane_change,
    "control: linear MPC step": predictive_step,
    "lmfit: Voigt peak": peak_fit,
    "OpenMDAO: bowl in a box": partial(bowl, None),
    "OpenMDAO: bowl with a limit": partial(bowl, 4.0),
    "OpenMDAO: Sellar": sellar,
    "OpenMDAO: beam": beam,
    "pyhf: free fit": histogram_fit,
    "pyhf: fixed signal": partial(histogram_fit, 2.0),
    "PyPortfolioOpt: Sharpe ratio": partial(portfolio, negative_sharpe),
    "PyPortfolioOpt: daily variance": partial(portfolio, daily_variance),
    "statsmodels: lasso Poisson": lasso,
    "statsmodels: Poisson": poisson,
    "statsmodels: Holt-Winters": holt_winters,
}
