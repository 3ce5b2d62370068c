import pytest

pytest.register_assert_rewrite("tests.checks")


@pytest.fixture(params=["squid", "steering", "fisqp", "stabilized", "rfsqp"])
def method(request):
    """Each of the five methods in turn."""
    import sqpmethods

    return getattr(sqpmethods, request.param)


@pytest.fixture(params=[0, 1, 2], ids=["values", "gradients", "hessians"])
def order(request):
    """The highest order of the derivatives that the solver is given."""
    return request.param
