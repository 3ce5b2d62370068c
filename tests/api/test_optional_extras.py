"""Without matplotlib and Dask everything else works, and the error says what to install."""

import pytest

from tests.processes import run_python

CODE = """
import sys
sys.modules.update(matplotlib=None, dask=None, distributed=None)
import sqpmethods

result = sqpmethods.multistart(lambda x: (x[0] - 1) ** 2, [(0, 3)], starts=2, workers=map, options={"history": True})
print(sqpmethods.report(result).split()[0])
try:
    sqpmethods.plot(result)
except ImportError as error:
    print(error)
"""


@pytest.mark.slow
def test_only_plot_needs_an_extra():
    verdict, error = run_python(CODE).decode().splitlines()
    assert verdict == "SUCCESS"
    assert "matplotlib" in error
    assert "pip install" in error
