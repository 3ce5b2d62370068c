"""squid: Tables 2 to 4 and Figures 1 and 2 of Burke, Curtis and Wang."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult

from sqpmethods import Status, squid
from sqpmethods._solve import Solver
from tests.problems import ISOLATED, NACTIVE, UNIQUE

from ..benchmark.bench import Rows
from ..benchmark.page import table
from ..comparison import Method, method_of
from .experiments import COLOURS, DEFAULT, MODES, PUBLISHED, Experiments, listed, status_name

TABLE_2 = (110, 11, 1, 122)
TABLE_3 = (111, 12, 0, 123)
TABLE_4 = {"unique": (UNIQUE, 9, 19), "isolated": (ISOLATED, 9, 19), "nactive": (NACTIVE, 7, 15)}
PLOTTED_ITERATIONS = 10
LEAST_PLOTTED_RESIDUAL = 1e-16

Residuals = dict[str, list[list[float]]]  # by mode: those of each run, by iteration


def section(experiments: Experiments) -> list[str]:
    optimality: Residuals = defaultdict(list)
    infeasibility: Residuals = defaultdict(list)
    feasible = experiments.rows(_recording(Status.SUCCESS, optimality), 2)
    infeasible = experiments.rows(_recording(Status.INFEASIBLE, infeasibility), 2, "infeasible")
    return [
        "## squid",
        "Burke, Curtis and Wang, Section 5, with exact Hessians.",
        "### Tables 2 and 3: Hock and Schittkowski's problems",
        _verdicts(["Feasible problems", "Solved", "Failed", "Called infeasible"], TABLE_2, feasible, "solved"),
        _verdicts(["Infeasible variants", "Detected", "Failed", "Called solved"], TABLE_3, infeasible, "infeasible"),
        "These counts can be compared only roughly, for four reasons.",
        "- The models differ. The paper's are in AMPL, and ours are CUTEst's, of which there are fewer.\n"
        "- The test for success differs. The paper's (5.1) weighs the gradient by ρ, and the violation by that of the\n"
        "  start, so it can pass far from a solution. Ours is absolute, and the judge must then agree.\n"
        "- The paper scales each function to a gradient of at most 100. As published, we scale nothing.\n"
        "- Our bounds always hold, whereas the paper's problem has only general constraints.",
        f"As published, the feasible problems that are not solved are: {_misses(feasible, 'solved')}. The infeasible "
        f"variants that are not detected are: {_misses(infeasible, 'infeasible')}. The authors put most of their own "
        "failures down to their shift of the Hessian, and do not name the problems. So we do not know whether ours "
        "are the same.",
        "### Figures 1 and 2: the last residuals",
        experiments.picture(_plot(optimality, infeasibility), "papers-squid", "The last ten residuals of each run"),
        "Each line is a run that ended with the status that its problem should have. A line that bends down shows "
        "superlinear convergence. Above is the larger of the Lagrangian's gradient and the violation, where the paper "
        "plots its residual for the objective times ρ. Below is the paper's residual of the problem of least "
        "violation. By default that is for the scaled problem, and only at iterates that solve the feasibility QP.",
        table(
            ["Runs in which one of the last three steps divides the residual by 100 or more", *MODES],
            [
                [title, *(_fast_share(residuals[mode]) for mode in MODES)]
                for title, residuals in (("Feasible", optimality), ("Infeasible", infeasibility))
            ],
        ),
        "### Table 4: three infeasible problems",
        *_table_4(),
    ]


def _recording(wanted: Status, residuals: Residuals) -> Method:
    """squid, which adds to `residuals` those of each run that ends with the status `wanted`."""
    solver, of_violation = Solver("squid"), {}

    class Recorder:
        def infeasible_exit(self: Any, point: Any, d_bar: Any, *more: Any) -> Any:
            of_violation[point.key] = self.infeasibility_residual(point, d_bar)
            return super().infeasible_exit(point, d_bar, *more)

    solver.published, solver.method = (
        type("Squid", (Recorder, kind), {}) for kind in (solver.published, solver.method)
    )

    def method(*arguments: Any, **given: Any) -> OptimizeResult:
        of_violation.clear()
        result = method_of(solver)(*arguments, history=wanted == Status.SUCCESS, **given)
        if result.status == wanted:
            of_problem = [max(row["optimality"], row["violation"]) for row in result.history]
            residuals[PUBLISHED if given.get("as_published") else DEFAULT].append(
                of_problem or [*of_violation.values()]
            )
        return result

    return method


def _verdicts(header: list[str], published: tuple[int, ...], rows: Rows, wanted: str) -> str:
    counts = {"the paper": published}
    for mode, of_one in rows.items():
        verdicts = Counter(row.verdict for row in of_one.values())
        opposite = ["infeasible"] if wanted == "solved" else ["solved", "inexact", "wrong"]
        right, mistaken = verdicts[wanted], sum(verdicts[verdict] for verdict in opposite)
        counts[mode] = (right, len(of_one) - right - mistaken, mistaken, len(of_one))
    lines = [
        [label, f"{right} ({right / total:.0%})", *others, total] for label, (right, *others, total) in counts.items()
    ]
    return table([*header, "Total"], lines)


def _misses(rows: Rows, wanted: str) -> str:
    return listed(name for name, row in rows[PUBLISHED].items() if row.verdict != wanted)


def _fast_share(runs: list[list[float]]) -> str:
    lasts = [np.array(run[-4:]) for run in runs if len(run) > 1]
    return f"{sum(np.any((100 * last[1:] <= last[:-1]) & (last[:-1] > 0)) for last in lasts)} of {len(lasts)}"


def _plot(optimality: Residuals, infeasibility: Residuals) -> Figure:
    figure = Figure(figsize=(8, 6), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for pair, title, residuals in zip(grid, ("Feasible", "Infeasible"), (optimality, infeasibility), strict=True):
        for axes, mode in zip(pair, MODES, strict=True):
            for run in residuals[mode]:
                last = np.maximum(run[-PLOTTED_ITERATIONS:], LEAST_PLOTTED_RESIDUAL)
                axes.plot(np.arange(1 - last.size, 1), last, color=COLOURS[mode], alpha=0.35, linewidth=0.9)
            axes.set(title=f"{title}, {mode} ({len(residuals[mode])} runs)", yscale="log")
            axes.set(xlim=(1 - PLOTTED_ITERATIONS, 0), ylim=(LEAST_PLOTTED_RESIDUAL / 3, 1e4))
            axes.grid(alpha=0.3)
    figure.supxlabel("Iteration, counted from the last")
    figure.supylabel("Residual")
    return figure


def _table_4() -> list[str]:
    lines, differences = [], []
    for name, (problem, iterations, qps) in TABLE_4.items():
        results = {mode: problem.solve(squid, 2, initial_rho=1.0, **options) for mode, options in MODES.items()}
        cells = [f"{result.nit}, {result.nqp}" for result in results.values()]
        statuses = listed(dict.fromkeys(status_name(result.status) for result in results.values()))
        distance = max(np.abs(result.x - problem.solution).max() for result in results.values())
        lines.append([name, f"{iterations}, {qps}", *cells, statuses, f"{distance:.0e}"])
        differences.append(f"{results[PUBLISHED].nit - iterations:+}")
    return [
        "The cells give iterations and QPs, with ρ₀ = 1 as in the paper. The last column is the greater of the runs' "
        "distances from the point of least violation.",
        table(["Problem", "the paper", *MODES, "Status", "Distance"], lines),
        f"As published, the iterations differ from the paper's by {listed(differences)}. For this table the authors "
        "changed other constants too, and do not give them, so we cannot tell whether that is the cause. We do not "
        "have the models of its other three problems.",
    ]
