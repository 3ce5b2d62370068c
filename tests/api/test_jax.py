"""JAX's arrays work as values and derivatives. JAX starts threads, so it stays out of this process, which forks."""

from importlib.util import find_spec

import pytest

from tests.processes import run_python


@pytest.mark.slow
@pytest.mark.skipif(find_spec("jax") is None, reason="JAX is not installed, as beside the oldest NumPy")
@pytest.mark.parametrize("part", ["solve", "fit", "minimise_the_largest"])
def test_functions_that_return_jax_arrays(part):
    run_python(f"from tests.api import jax_program; jax_program.{part}()")
