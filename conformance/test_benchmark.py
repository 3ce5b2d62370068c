"""The benchmark's own arithmetic, its guards, and the page that it writes."""

import os
import re
import subprocess
import sys

import pytest

for package in ("casadi", "optiprofiler", "matplotlib"):
    pytest.importorskip(package)
if sys.platform == "win32":
    pytest.skip("the benchmark forks", allow_module_level=True)

from .benchmark import command, counts  # noqa: E402
from .benchmark.attempt import attempt  # noqa: E402
from .benchmark.bench import Row, cost_ratio  # noqa: E402


def test_a_ratio_is_a_geometric_mean_over_what_both_solve():
    rows = {"a": Row("solved", 2), "b": Row("solved", 8), "c": Row("wrong", 1), "d": Row("solved", 99)}
    base = {"a": Row("solved", 1), "b": Row("solved", 1), "c": Row("solved", 99), "d": Row("failed", 1)}
    assert cost_ratio(rows, base) == pytest.approx(4)
    assert counts.count_cell(rows) == "3 (1)"


def test_losses_name_what_only_a_peer_solves_and_the_faster_peer():
    class Canned:
        def timed(self, run):
            squid = {"both": Row(run.wanted, 4), "lost": Row("failed"), "neither": Row("failed")}
            return {"squid": squid, "Uno": {**squid, "both": Row(run.wanted, 1), "lost": Row(run.wanted, 1)}}

        counted = timed

    text = counts.losses(Canned())
    assert "| hs infeasible, gradients | lost | failed | Uno |" in text
    assert "| dense, gradients | Uno | 4.0 |" in text
    assert "neither" not in text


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
    page, others = tmp_path / "benchmarks.md", "prose\n<!-- begin dense -->kept<!-- end dense -->\n"
    page.write_text(f"{others}<!-- begin small -->stale<!-- end small -->{others}")
    words = ["small", "--only", "HS71", "--output", tmp_path]
    subprocess.run([sys.executable, "-m", "conformance.benchmark", *words], cwd=command.ROOT, check=True)
    text = page.read_text(encoding="utf-8")
    assert text.startswith(others) and text.endswith(others)
    assert "stale" not in text
    assert "| Solved, of 1 | 1 |" in text
    assert (tmp_path / "images" / "profile-hs.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("words", [["fastest"], ["--only", "HS0"], ["--patience", "0"]])
def test_bad_arguments_are_refused(words):
    with pytest.raises(SystemExit, match="2"):
        command.parse(words)
