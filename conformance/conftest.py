import pytest

import sqpmethods

pytest.register_assert_rewrite("conformance.side_by_side")


@pytest.fixture(params=sqpmethods.METHODS)
def method(request):
    """Each of the five methods in turn."""
    return sqpmethods.METHODS[request.param]
