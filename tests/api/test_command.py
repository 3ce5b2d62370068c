"""`python -m sqpmethods` runs a program as `python` does, but for the solves that it redirects."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from sqpmethods.__main__ import main

# It prints what a program can see of how it was started, and uses its `__main__` from a thread and at exit.
PROGRAM = """
import atexit, pickle, sys, threading
from scipy.optimize import minimize
from neighbour import cost

class Fit:
    size: int

def solver():
    return minimize(cost, [0.0], method="SLSQP").get("state", {}).get("method", "SLSQP")

def late():
    threading.main_thread().join()
    print("in a thread", len(pickle.dumps(Fit())), solver())

print(sys.argv, sys.path[0], globals().get("__file__"), __package__, getattr(__spec__, "name", None))
print(Fit.__annotations__, type(__builtins__), sys.modules["__main__"].Fit is Fit, sorted(globals()))
threading.Thread(target=late).start()
atexit.register(lambda: print("at exit", len(pickle.dumps(Fit())), solver()))
sys.exit(7)
"""
STAND_IN = "def minimize(*args, **keywords): return {}"  # it spares the plain run the import of scipy


def python(folder, *words, path=Path(__file__).parents[2]):
    environment = {**os.environ, "PYTHONPATH": str(path)}
    words = [sys.executable, *words]
    return subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True, timeout=120)


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", [["code/fit.py"], ["code"], ["-m", "code_package"], ["-c", PROGRAM]], ids=["script", "folder", "-m", "-c"]
)
def test_a_program_sees_what_it_would_under_python(tmp_path, words):
    files = {"neighbour.py": "def cost(x): return (x[0] - 1) ** 2", "stand_in/scipy/optimize.py": STAND_IN}
    files |= {"code/neighbour.py": files["neighbour.py"], "stand_in/scipy/__init__.py": ""}
    files |= dict.fromkeys(["code/fit.py", "code/__main__.py", "code_package/__main__.py"], PROGRAM)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    words = [*words, "--", "--method", "own", "-h"]
    plain = python(tmp_path, *words, path=tmp_path / "stand_in")
    ours = python(tmp_path, "-m", "sqpmethods", "--method", "RFSQP", *words)
    assert (plain.returncode, plain.stdout.count("SLSQP")) == (7, 2)
    assert (ours.returncode, ours.stdout, ours.stderr) == (7, plain.stdout.replace("SLSQP", "rfsqp"), "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "code", "said"), [("raise SystemExit", 0, "redirected nothing"), ("raise KeyError('own')", 1, "'own'")]
)
def test_it_says_that_nothing_was_redirected_unless_the_program_failed(tmp_path, source, code, said):
    (tmp_path / "fit.py").write_text(source)
    done = python(tmp_path, "-m", "sqpmethods", "fit.py")
    assert done.returncode == code
    assert said in done.stderr
    assert ("redirected nothing" in done.stderr) == (code == 0)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ([], "name the script"),
        (["-m"], "name the script"),
        (["absent.py"], "no script 'absent.py'"),
        (["-mabsent_package.fit"], "no module 'absent_package.fit'"),
        (["--method", "slsqp", "fit.py"], "invalid choice"),
    ],
)
def test_a_bad_command_line_is_explained(monkeypatch, capsys, words, said):
    monkeypatch.setattr("sys.argv", ["sqpmethods", *words])
    with pytest.raises(SystemExit, match="2"):
        main()
    assert said in capsys.readouterr().err
