import pytest

import sqpmethods

pytest.register_assert_rewrite("tests.checks")


@pytest.fixture(params=sqpmethods.METHODS)
def method(request):
    """Each method in turn."""
    return sqpmethods.METHODS[request.param]


@pytest.fixture(params=[0, 1, 2], ids=["values", "gradients", "hessians"])
def order(request):
    """The highest order of the derivatives that the solver is given."""
    return request.param
