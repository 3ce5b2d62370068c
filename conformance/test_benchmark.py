"""The benchmark's own arithmetic, its guards, and the page that it writes."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import approx_fprime, fmin_slsqp, minimize

import sqpmethods

for package in ("casadi", "optiprofiler", "matplotlib"):
    pytest.importorskip(package)
if sys.platform == "win32":
    pytest.skip("the benchmark forks", allow_module_level=True)

from .benchmark import callers, command, control_loop, counts  # noqa: E402
from .benchmark.attempt import attempt  # noqa: E402
from .benchmark.bench import Bench, Row, cost_ratio, interior_share  # noqa: E402
from .benchmark.runs import Run  # noqa: E402
from .benchmark.store import Store  # noqa: E402
from .problems import best_values, fits, generated  # noqa: E402


def test_a_ratio_is_a_geometric_mean_over_what_both_solve():
    rows = {"a": Row("solved", 2), "b": Row("solved", 8), "c": Row("wrong", 1), "d": Row("solved", 99)}
    base = {"a": Row("solved", 1), "b": Row("solved", 1), "c": Row("solved", 99), "d": Row("failed", 1)}
    assert cost_ratio(rows, base) == pytest.approx(4)
    assert counts.count_cell(rows) == "3 (1)"


def test_the_interior_share_is_over_all_iterations_on_solved_problems():
    iterations = {"a": ("solved", 10, 10), "b": ("solved", 30, 0), "c": ("failed", 99, 99)}
    rows = {name: Row(verdict, iterations=n, interior_iterations=k) for name, (verdict, n, k) in iterations.items()}
    assert interior_share(rows) == 0.25


def test_a_fit_is_judged_from_its_point_alone():
    best = best_values("fits")["MISRA1B"]
    free, constrained = (fits.Fit("MISRA1B", form, best) for form in (fits.UNCHANGED, fits.CONSTRAINED))
    assert free.verdict(np.array(best), "success") == "solved"
    assert free.verdict(np.array(best), "failure") == "failed"
    assert free.verdict(free.p0, "success") == "wrong"
    assert constrained.verdict(np.array(best), "success") == "wrong"


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_an_answer_in_other_units_is_judged_in_the_original_ones(tmp_path):
    run = Run("hs", 1, ("squid",), variant="in other units")
    assert Bench(tmp_path, Store(tmp_path), ["HS71"]).rows(run)["squid"]["HS71"].verdict == "solved"


def test_losses_name_what_only_a_peer_solves():
    class Canned:
        def measure(self, runs):
            pass

        def rows(self, run):
            squid = {"both": Row(run.wanted), "lost": Row("failed"), "neither": Row("failed")}
            return {"squid": squid, "Uno": {**squid, "lost": Row(run.wanted)}}

    assert "| hs infeasible, gradients | lost: failed (Uno) |" in counts.losses(Canned())


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_stored_outcomes_stand_and_only_solves_are_timed_again(tmp_path):
    run, store = Run("hs", 1, ("squid", "SLSQP"), is_timed=True), Store(tmp_path)

    def rows(retimes):
        found = Bench(tmp_path, store, ["HS71"], retimes=retimes).rows(run)
        return found["squid"]["HS71"], found["SLSQP"]["HS71"]

    assert [row.verdict for row in rows(False)] == ["solved", "solved"]
    for pattern, text in (("ours", '{"verdict": "solved", "seconds": 99}'), ("peers", '{"verdict": "failed"}')):
        (path,) = tmp_path.glob(f"{pattern}-*/*.json")
        path.write_text(text)
    assert rows(False)[0].seconds == 99
    ours, theirs = rows(True)
    assert ours.seconds <= run.limit
    assert theirs.verdict == "failed"


def test_a_package_that_hides_its_result_has_its_calls_counted():
    calls = []

    def cost(x):
        calls.append(x)
        return (x[0] - 1) ** 2 + x[1] ** 2 + 3

    outcome = callers.measure(lambda: calls.clear() or fmin_slsqp(cost, [4.0, 2.0], iprint=0, full_output=True)[1])
    assert outcome[:4] == (2, True, pytest.approx(3), len(calls))
    assert callers.answer(outcome, outcome._replace(objective=3.1)) == "**worse**"
    assert callers.answer(outcome._replace(success=False), outcome) == "SLSQP fails"


@pytest.mark.parametrize("trait", generated.TRAITS)
def test_a_generated_problem_is_judged_from_its_known_solution(trait):
    problem = generated.Generated(0, 3, {trait})
    elsewhere = problem.solution + 3 * problem.x_unit
    verdicts = [problem.verdict(problem.solution, claim) for claim in ("success", "infeasible", "failure")]
    assert verdicts == (["wrong", "solved", "failed"] if trait == "infeasible" else ["solved", "failed", "failed"])
    assert problem.verdict(elsewhere, "success") == "wrong"
    assert np.isfinite(problem.fun(problem.x0))


@pytest.mark.parametrize("index", range(6))
def test_a_generated_problem_has_the_derivatives_and_the_solution_that_it_claims(index):
    problem = generated.Generated(0, index, {"redundant"} if index == 5 else set())
    arguments = problem.arguments(order=1)
    for function in (arguments, *arguments["constraints"]):
        estimate = approx_fprime(problem.x0, function["fun"])
        assert np.allclose(function["jac"](problem.x0), estimate, rtol=1e-4, atol=1e-4)
    result = minimize(**arguments, method=sqpmethods.squid)
    assert np.allclose(result.x, problem.solution, atol=1e-3)


@pytest.mark.parametrize("plant", control_loop.PLANTS)
def test_the_control_loop_comes_to_rest(plant):
    loop = control_loop.steer(plant, "SLSQP")
    assert loop.successes == control_loop.STEPS
    assert loop.distance < 1e-2


def spin():
    while True:
        pass


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    ("solve", "expected"), [(spin, "timeout"), (lambda: 1 / 0, "crashed"), (lambda: os._exit(1), "crashed")]
)
def test_a_hang_or_a_crash_costs_one_row(solve, expected):
    assert attempt(solve, limit=0.5, timed=False) == expected


def test_the_page_has_a_place_for_every_section():
    assert re.findall(r"<!-- begin (\S+) -->", command.PAGE.read_text(encoding="utf-8")) == list(command.SECTIONS)


def test_a_section_rewrites_only_its_own_table(tmp_path):
    page, others = tmp_path / "benchmarks.md", "prose\n<!-- begin large -->kept<!-- end large -->\n"
    page.write_text(f"{others}<!-- begin small -->stale<!-- end small -->{others}")
    words = ["small", "--only", "HS71", "--output", tmp_path, "--store", tmp_path]
    subprocess.run([sys.executable, "-m", "conformance.benchmark", *words], cwd=command.ROOT, check=True)
    text = page.read_text(encoding="utf-8")
    assert text.startswith(others) and text.endswith(others)
    assert "stale" not in text
    assert "| hs, gradients | SLSQP | 1 | 1 | 1 |" in text
    assert (tmp_path / "images" / "profile-hs.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("words", [["fastest"], ["--only", "HS0"], ["--patience", "0"], ["--jobs", "0"]])
def test_bad_arguments_are_refused(words):
    with pytest.raises(SystemExit, match="2"):
        command.parse(words)
