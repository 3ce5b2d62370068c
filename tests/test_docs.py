"""The manual is true: its code runs, its examples give the right answers, and its links lead somewhere."""

import doctest
import os
import re
import runpy
import subprocess
import sys
from ast import literal_eval
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import quadprog
from numpy.testing import assert_allclose
from scipy.integrate import simpson, solve_bvp
from scipy.optimize import brentq, curve_fit, linprog, minimize, minimize_scalar
from scipy.signal import remez

import sqpmethods
from sqpmethods._core.options import DECLARED_OPTIONS
from sqpmethods._safeguards import termination
from sqpmethods._safeguards.restarts import STRATEGIES
from tests.processes import run_python

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "docs" / "examples"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *ROOT.glob("conformance/README.md")]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# Pages that show these are skipped where they are missing, as beside the oldest scipy.
OPTIONAL = ("casadi", "distributed", "lmfit", "optiprofiler", "pypfopt")


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def script_of(page):
    """A page's Python blocks as one script, each at its own line so that tracebacks point into the page."""
    text, script = page.read_text(encoding="utf-8"), ""
    for block in FENCE.finditer(text):
        if block[1] == "python":
            script += "\n" * (text.count("\n", 0, block.start(2)) - script.count("\n")) + block[2]
    return script


def output_of(page):
    """What a page says that its script prints, with three dots for whatever comes between its blocks."""
    shown = [block[2] for block in FENCE.finditer(page.read_text(encoding="utf-8")) if block[1] == "output"]
    return "...".join(shown)


def prose_of(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)$", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if script_of(page)], ids=page_name)
@pytest.mark.slow
def test_python_blocks_run(page, tmp_path):
    """In a process of their own, as a reader's script would: worker processes must be able to import them."""
    source = script_of(page)
    for module in OPTIONAL:
        if re.search(rf"^(from|import) {module}\b", source, re.MULTILINE) and find_spec(module) is None:
            pytest.skip(f"{module} is not installed")
    script = tmp_path / "page.py"
    script.write_text(source, encoding="utf-8")
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg", "PYTHONUTF8": "1"}
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8", timeout=240
    )
    assert run.returncode == 0, run.stderr
    if shown := output_of(page):
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert doctest.OutputChecker().check_output(shown, run.stdout, flags), run.stdout


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose_of(page))):
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors_of(target)):
            broken.append(link)
    assert not broken


def test_the_reference_has_every_name_option_field_status_and_test():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    cells = " ".join(re.findall(r"^\|(?: \d+ \|)?([^|]*)\|", page, re.MULTILINE))  # the first, or that after a number
    names = [*sqpmethods.__all__, *DECLARED_OPTIONS, *sqpmethods.minimize(lambda x: x @ x, [1.0])]
    names += [*sqpmethods.Status.__members__, *(test.value for test in termination.Test)]
    assert set(names) <= set(re.findall(r'`"?(\w+)"?`', cells))
    assert {test.value for test in termination.Test} <= anchors_of(ROOT / "docs" / "termination.md")


def test_the_architecture_page_cites_what_exists():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`(_[a-z]+|[\w.]+/[\w./]*)`", page)
    assert len(paths) > 12
    assert [path for path in paths if not ((ROOT / path).exists() or (ROOT / "sqpmethods" / path).exists())] == []
    sources = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    assert set(re.findall(r"`(test_\w+)`", page)) <= set(re.findall(r"def (test_\w+)", sources))
    code = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("sqpmethods/**/*.py"))
    assert set(re.findall(r"`([A-Z]\w+)", page)) <= set(re.findall(r"\w+", code))
    table = page.partition("## Restart strategies")[2].partition("\n## ")[0]
    assert re.findall(r"^\| `(\w+)`", table, re.MULTILINE) == [strategy.__name__ for strategy, _ in STRATEGIES]


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"\.venv/bin/(pytest.*)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert f"/bin/{command}\n" in (ROOT / ".ci" / "run").read_text(encoding="utf-8")
    assert f"run: {command}\n" in (ROOT / ".github" / "workflows" / "tests.yml").read_text(encoding="utf-8")


def test_every_example_has_its_answer_checked():
    assert {f"test_{example.stem}" for example in EXAMPLES.glob("*.py")} <= set(globals())


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    """Runs an example as a script, and returns its variables and what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__"), capsys.readouterr().out

    return run


def test_portfolio(run_example):
    """Against quadprog: the mean-variance portfolio, at the risk aversion that just spends the risk budget."""
    example, printed = run_example("portfolio")
    returns, covariance, result = example["RETURNS"], example["COVARIANCE"], example["result"]
    n = returns.size
    rows = np.vstack([np.ones(n), -example["IS_EQUITY"], np.eye(n), -np.eye(n)])

    def best_weights(most_volatility, most_in_equities):
        limits = np.concatenate([[1, -most_in_equities], np.zeros(n), np.full(n, -example["MOST_IN_ONE_ASSET"])])

        def weights(aversion):
            return quadprog.solve_qp(aversion * covariance, returns, rows.T, limits, meq=1)[0]

        return weights(brentq(lambda a: weights(a) @ covariance @ weights(a) - most_volatility**2, 0.1, 100))

    limits = np.array([example["MOST_VOLATILITY"], example["MOST_IN_EQUITIES"]])
    weights = best_weights(*limits)
    assert_allclose(result.x, weights, atol=1e-4)
    assert f"Expected return {returns @ weights:.2%}" in printed
    for price, shift in zip(result.v[:2], 1e-5 * np.eye(2), strict=True):
        gain = returns @ (best_weights(*limits + shift) - best_weights(*limits - shift))
        assert_allclose(price, gain / 2e-5, rtol=1e-2)


@pytest.mark.slow
def test_heat_exchangers(run_example):
    """Against a search without derivatives. Given its temperatures, each exchanger is a problem in one variable."""
    example, printed = run_example("heat_exchangers")
    approach, rise, inlet, outlet = (example[name] for name in ("LEAST_APPROACH", "LEAST_RISE", "INLET", "OUTLET"))
    oils, prices = example["OIL_TEMPERATURES"], example["OIL_PRICES"]

    def cheapest(cold_in, cold_out, oil, price):
        duty = example["COLD_FLOW"] * (cold_out - cold_in)

        def cost(cold_gap):
            hot_gap = oil - cold_out
            area = duty * np.log(hot_gap / cold_gap) / (example["TRANSFER"] * (hot_gap - cold_gap))
            return example["AREA_PRICE"] * area + price * duty / (oil - cold_in - cold_gap)

        return minimize_scalar(cost, bounds=(approach, oil - cold_in), method="bounded", options={"xatol": 1e-9}).fun

    def total(between):
        cold = np.array([inlet, *between, outlet])
        if np.diff(cold).min() < rise or (oils - cold[1:]).min() < approach:
            return np.inf
        return sum(map(cheapest, cold[:-1], cold[1:], oils, prices))

    box = [(inlet + rise, oil - approach) for oil in oils[:2]]
    grid = [(first, second) for first in np.linspace(*box[0], 8) for second in np.linspace(*box[1], 8)]
    best = minimize(total, min(grid, key=total), method="Nelder-Mead", bounds=box, options={"xatol": 1e-6})
    assert_allclose(example["result"].fun, best.fun, rtol=1e-6)
    assert_allclose(example["result"].x[:2], best.x, atol=0.05)
    assert f"Yearly cost {best.fun:,.0f}" in printed
    with pytest.raises(ValueError, match=r"math domain error|expected"):
        example["cost"](example["start"])


@pytest.mark.slow
def test_optimal_control(run_example):
    """Against the continuous problem's solution, from Pontryagin's conditions as a boundary value problem."""
    example, printed = run_example("optimal_control")
    times, most, result = example["times"], example["MOST_TORQUE"], example["result"]

    def torque(state):
        return np.clip(-state[3] / 2, -most, most)

    def rates(_, state):
        angle, speed, angle_price, speed_price = state
        return np.array([speed, torque(state) - np.sin(angle), speed_price * np.cos(angle), -angle_price])

    def ends(first, last):
        return np.array([first[0], first[1], last[0] - np.pi, last[1]])

    mesh = times[::50]
    guess = np.zeros((4, mesh.size))
    guess[0] = np.linspace(0, np.pi, mesh.size)
    solution = solve_bvp(rates, ends, mesh, guess, tol=1e-6, max_nodes=10_000)
    assert solution.success
    state = solution.sol(times)
    effort = simpson(torque(state) ** 2, x=times)
    assert_allclose(result.fun, effort, rtol=1e-5)
    assert_allclose(result.x.reshape(3, -1), [state[0], state[1], torque(state)], atol=5e-3)
    assert f"Effort {effort:.3f}" in printed


@pytest.mark.slow
@pytest.mark.skipif(find_spec("jax") is None, reason="JAX is not installed, as beside the oldest NumPy")
def test_jax_derivatives():
    """Against the balance of forces: each link is steeper than the one before by a joint's weight over the tension."""
    printed = run_python("import runpy; runpy.run_path('docs/examples/jax_derivatives.py')").decode()
    links, length, span = 20, 3.0, 2.0

    def angles(tension):
        return np.arctan((np.arange(links // 2) + 0.5) / tension)

    tension = brentq(lambda tension: length * np.cos(angles(tension)).mean() - span, 0.1, 100)
    sag, values, gradients, hessians = map(float, re.findall(r"\d+(?:\.\d+)?", printed))
    assert_allclose(sag, length / links * np.sin(angles(tension)).sum(), atol=2e-5)
    assert min(values, gradients, hessians) > 0


@pytest.mark.slow
def test_filter_design(run_example):
    """Against the Remez algorithm, whose own grid is coarser, and for the constrained design, the simplex method."""
    pytest.importorskip("matplotlib.pyplot").switch_backend("agg")
    example, printed = run_example("filter_design")
    free, limited = example["designs"].values()
    edges = [0, example["PASS_EDGE"], example["STOP_EDGE"], 0.5]
    assert_allclose(example["taps_from"] @ free.x, remez(39, edges, [1, 0], grid_density=128), atol=1e-5)
    gains, wanted, steps = example["gains"][::5], 1.0 * example["wanted"][::5], example["step_response"]
    rows = np.column_stack([np.vstack([gains, -gains, steps]), np.repeat([-1, 0], [2 * len(gains), len(steps)])])
    limits = np.concatenate([wanted, -wanted, np.full(len(steps), 1 + example["MOST_OVERSHOOT"])])
    assert_allclose(limited.fun, linprog(np.eye(21)[20], rows, limits, bounds=(None, None)).fun, rtol=2e-2)
    assert "overshoot 4.0%" in printed
    assert Path("filter_design.png").exists()


@pytest.mark.slow
def test_constrained_fit(run_example):
    """Against scipy's fit of the model whose amplitude the constraint has eliminated."""
    pytest.importorskip("matplotlib.pyplot").switch_backend("agg")
    example, printed = run_example("constrained_fit")

    def eliminated(t, slow_rate, fast_rate):
        return example["concentration"](t, example["DOSE"] / (1 / slow_rate - 1 / fast_rate), slow_rate, fast_rate)

    rates, expected = curve_fit(eliminated, example["times"], example["measured"], [0.2, 2])
    popt, pcov = example["fits"]["constrained"]
    assert_allclose(popt[1:], rates, rtol=1e-4)
    assert_allclose(pcov[1:, 1:], expected, rtol=1e-3)
    assert f"slow rate {rates[0]:.3f} ± {expected[0, 0] ** 0.5:.3f}, area 20.0" in printed
    assert example["half_widths"]["constrained"][-1] < 0.3 * example["half_widths"]["unconstrained"][-1]
    assert Path("constrained_fit.png").exists()


@pytest.mark.parametrize("name", sqpmethods.METHODS)
def test_a_methods_page_lists_the_constants_of_its_docstring(name):
    constants = sqpmethods.METHODS[name].__doc__.partition("Other Parameters")[2]
    declared = re.findall(r"(\w+) : \w+, default (\S+)", constants)
    page = (ROOT / "docs" / "methods" / f"{name}.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `(\w+)` \|[^|\n]*\|[^|\n]*\| (\S+) \|", page, re.MULTILINE)
    assert declared
    assert [(key, literal_eval(value)) for key, value in listed] == [(key, literal_eval(v)) for key, v in declared]


@pytest.mark.slow
def test_power_grid(run_example):
    """Against the flows line by line, and the rule that a generator with room to move runs at its bus's price."""
    pytest.importorskip("matplotlib.pyplot").switch_backend("agg")
    example, printed = run_example("power_grid")
    angle, magnitude, real, reactive = example["parts"](example["result"].x)
    voltage, (start, end) = magnitude * np.exp(1j * angle), example["ends"].T
    current = (voltage[start] - voltage[end]) / (example["reactance"] * (0.1 + 1j))
    surplus = -example["demand"]
    np.add.at(surplus, example["sites"], real + 1j * reactive)
    np.add.at(surplus, start, -voltage[start] * current.conj())
    np.add.at(surplus, end, voltage[end] * current.conj())
    assert_allclose(surplus, 0, atol=1e-5)
    is_free = (real > 1e-2) & (real < example["capacity"] - 1e-2)
    marginal = (example["fuel_price"] + 2 * example["WEAR"] * real) / 100
    assert is_free.sum() > 10
    assert_allclose(example["prices"][example["sites"]][is_free], marginal[is_free], rtol=1e-4)
    assert "lines full" in printed
    assert Path("power_grid.png").exists()
