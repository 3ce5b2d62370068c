"""Runs code in a fresh interpreter that can import these tests."""

import os
import subprocess
import sys
from pathlib import Path


def run_python(code, stdin=b""):
    """The bytes that `code` writes. It must end well."""
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=stdin,
        capture_output=True,
        cwd=Path(__file__).parents[1],
        env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        timeout=300,
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout
