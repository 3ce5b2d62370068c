"""A `minimize` that runs one of our methods wherever SLSQP or trust-constr would have run."""

import inspect

from scipy.optimize import minimize

from sqpmethods import Status

REPLACED = ("slsqp", "trust-constr")
SIGNATURE = inspect.signature(minimize)

# We number `status` as SLSQP does, and trust-constr's 0 is a failure. So for a test that asked for trust-constr,
# `status` is rewritten. Success gets a number of its own, since 1 and 2 name trust-constr's two stopping tests.
TRUST_CONSTR_STATUS = {Status.SUCCESS: 100, Status.CALLBACK_STOP: 3}
TRUST_CONSTR_FAILURE = 0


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
