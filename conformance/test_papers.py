"""The command that runs the papers' experiments."""

import re

import numpy as np
import pytest

pytest.importorskip("casadi")
pytest.importorskip("optiprofiler")
pytest.importorskip("matplotlib")

from . import problems
from .papers import rfsqp, steering
from .papers.command import main


def test_a_subset_gives_every_section_and_plot(tmp_path):
    main(["--only", "HS12", "HS71", "--output", str(tmp_path), "--limit", "20"])
    page = (tmp_path / "papers.md").read_text(encoding="utf-8")
    sections = ["All five methods", "squid", "steering", "rfsqp", "fisqp", "stabilized"]
    assert re.findall(r"^## (.*)", page, re.MULTILINE) == sections
    assert "| as published | 2 (100%) | 0 | 0 | 2 |" in page
    assert "| No equalities, and a feasible start | 1 | 1 | 1 |" in page
    pictures = [tmp_path / path for path in re.findall(r"\]\((images/.*)\)", page)]
    assert len(pictures) == 3
    assert all(picture.stat().st_size < 100_000 for picture in pictures)


@pytest.mark.parametrize(
    ("iterates", "expected"), [([10, 4.95, 0], None), ([10, 4.951, 0], 1), ([10, 4.95], 2)], ids=str
)
def test_the_first_row_that_leaves_a_table_is_found(iterates, expected):
    assert steering.first_difference(steering.EXAMPLES[4], np.array(iterates)[:, None]) == expected


@pytest.mark.parametrize(("name", "expected"), [("HS12", True), ("HS10", False), ("HS28", False)])
def test_rfsqps_paper_covers_no_infeasible_start_and_no_equality(name, expected):
    assert rfsqp.is_covered(problems.load(name)) == expected


@pytest.mark.parametrize(("words", "expected"), [(["--only", "HS0"], "HS0"), (["--limit", "0"], "--limit")])
def test_bad_arguments_are_named(words, expected, capsys):
    with pytest.raises(SystemExit):
        main(words)
    assert expected in capsys.readouterr().err.splitlines()[-1]
