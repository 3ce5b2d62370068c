"""The iteration log, printed and kept."""

import io
import re
from contextlib import redirect_stdout

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from tests.checks import assert_same_run, violation
from tests.problems import HS71, UNIQUE
from tests.spies import Spy

SHARED = ["nit", "nfev", "fun", "violation", "optimality", "step"]


def test_the_history_has_a_true_row_for_each_iterate(method):
    result, iterates = HS71.trace(method, history=True)
    columns = {name: [row[name] for row in result.history] for name in SHARED}
    assert columns["nit"] == list(range(result.nit + 1))
    assert columns["nfev"] == sorted(columns["nfev"])
    assert_allclose(columns["fun"], [HS71.f(x) for x in iterates], rtol=1e-12)
    assert_allclose(columns["violation"], [violation(HS71, x) for x in iterates], atol=1e-12)
    assert_allclose(columns["step"][1:], np.abs(np.diff(iterates, axis=0)).max(axis=1))
    assert columns["optimality"][-1] < 1e-3 < columns["optimality"][0]


def test_each_method_adds_a_column_or_two(method):
    names = list(HS71.solve(method, history=True).history[0])
    assert names[:6] == SHARED
    assert len(names[6:-1]) in (1, 2)


def test_the_last_column_counts_the_gradients_so_far(method):
    arguments, counts = HS71.arguments(), []
    arguments["jac"] = gradient = Spy(arguments["jac"])
    result = minimize(
        **arguments, method=method, callback=lambda x: counts.append(len(gradient.points)), options={"history": True}
    )
    assert list(result.history[0])[-1] == "njev"
    assert [row["njev"] for row in result.history[1:]] == counts


def test_no_history_is_kept_unless_asked(method):
    assert HS71.solve(method).history == []
    assert HS71.solve(method, verbose=2).history == []


def test_watching_does_not_change_the_run(method):
    watched, plain = HS71.solve(method, 0, history=True, verbose=2), HS71.solve(method, 0)
    assert_same_run(watched, plain)
    assert watched.nfev == plain.nfev


@pytest.mark.parametrize("problem", [HS71, UNIQUE], ids=["feasible", "infeasible"])
def test_the_printed_table_is_the_history_aligned(method, problem, capsys):
    result = problem.solve(method, verbose=2, history=True)
    header, *lines = capsys.readouterr().out.splitlines()
    lines = [line for line in lines if not line.startswith("Restart: ")]
    rows, summary = lines[: len(result.history)], lines[len(result.history)]

    def right_edges(line):
        return [word.end() for word in re.finditer(r"\S+", line)]

    assert header.split() == list(result.history[0])
    assert all(right_edges(row) == right_edges(header) for row in rows)
    printed = [row.split()[2] for row in rows]  # a dash stands for a value that was not evaluated
    assert_allclose(
        [float("nan" if cell == "-" else cell) for cell in printed], [row["fun"] for row in result.history], rtol=1e-6
    )
    assert result.message in summary


def test_each_line_is_flushed_before_the_run_goes_on(method):
    flushed, counts = io.BytesIO(), []
    with redirect_stdout(io.TextIOWrapper(flushed)):
        result = HS71.solve(method, verbose=2, callback=lambda x: counts.append(flushed.getvalue().count(b"\n")))
    assert counts == [2 + nit for nit in range(1, result.nit + 1)]  # after the header and the row of x0
