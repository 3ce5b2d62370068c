"""Stand-ins for `minimize`, `least_squares` and `curve_fit` that run one of our methods in place of scipy's."""

import inspect

from scipy.optimize import minimize

import sqpmethods
from sqpmethods import Status

REPLACED = ("slsqp", "trust-constr")
SIGNATURE = inspect.signature(minimize)

# We number `status` as SLSQP does, and trust-constr's 0 is a failure. So for a test that asked for trust-constr,
# `status` is rewritten. Success gets a number of its own, since 1 and 2 name trust-constr's two stopping tests.
TRUST_CONSTR_STATUS = {Status.SUCCESS: 100, Status.CALLBACK_STOP: 3}
TRUST_CONSTR_FAILURE = 0
# In scipy's `least_squares` a positive status is success, -2 a stop by the callback, and 0 the limit on evaluations.
LEAST_SQUARES_STATUS = {Status.SUCCESS: 100, Status.CALLBACK_STOP: -2, Status.EVALUATION_LIMIT: 0}
LEAST_SQUARES_FAILURE = -1
FIT_METHODS = (None, "trf", "dogbox", "lm")


class Swap:
    """Changes nothing in a call but `method`, and nothing in a result but `status`."""

    def __init__(self, substitute):
        self.substitute = substitute
        self.reached = False

    def method(self, *args, **kwargs):
        self.reached = True
        return self.substitute(*args, **kwargs)

    def minimize(self, *args, **kwargs):
        call = SIGNATURE.bind(*args, **kwargs).arguments
        name = call.get("method")
        if name is None and call.get("constraints"):
            name = "slsqp"
        if not isinstance(name, str) or name.lower() not in REPLACED:
            return minimize(*args, **kwargs)
        result = minimize(**{**call, "method": self.method})
        if name.lower() == "trust-constr":
            result.status = TRUST_CONSTR_STATUS.get(result.status, TRUST_CONSTR_FAILURE)
        return result

    def least_squares(self, *args, **kwargs):
        result = self._fit(sqpmethods.least_squares, args, kwargs)
        result.status = LEAST_SQUARES_STATUS.get(result.status, LEAST_SQUARES_FAILURE)
        return result

    def curve_fit(self, *args, **kwargs):
        return self._fit(sqpmethods.curve_fit, args, kwargs)

    def _fit(self, function, args, kwargs):
        self.reached = True
        call = inspect.signature(function).bind(*args, **kwargs)
        if call.arguments.get("method") in FIT_METHODS:
            call.arguments["method"] = self.substitute
        return function(*call.args, **call.kwargs)
