"""Which of scipy's tests run. A name that the installed scipy lacks has no effect."""

import scipy
from numpy.lib import NumpyVersion

# Every test of the other three modules runs. test_optimize.py covers all of scipy.optimize, and these are its
# tests that reach SLSQP or trust-constr through `minimize`.
FROM_TEST_OPTIMIZE = {
    "TestAnnotations::test_callable_annotations",
    "TestOptimizeResultAttributes::test_attributes_present",
    "TestOptimizeSimple::test_duplicate_evaluations",
    "TestOptimizeSimple::test_callback_stopiteration",
    "TestOptimizeSimple::test_finite_differences_hess",
    "TestOptimizeSimple::test_minimize_automethod",
    "TestOptimizeSimple::test_minimize_callback_copies_array",
    "TestOptimizeSimple::test_minimize_invalid_bounds",
    "TestOptimizeSimple::test_minimize_tol_parameter",
    "TestOptimizeSimple::test_nan_values",
    "TestOptimizeSimple::test_no_increase",
    "TestOptimizeSimple::test_respect_maxiter",
    "TestOptimizeSimple::test_respect_maxiter_trust_constr_ineq_constraints",
    "TestOptimizeSimple::test_slsqp_respect_bounds",
    "TestWorkers::test_equal_bounds",
    "TestWorkers::test_smoke",
    "test_all_bounds_equal",
    "test_eb_constraints",
    "test_equal_bounds",
    "test_minimize_maxiter_noninteger",
    "test_minimize_multiple_constraints",
    "test_result_x_shape_when_len_x_is_one",
    "test_sparse_hessian",
    "test_x_overwritten_user_function",
}

# Tests of scipy's own implementation, which another solver need not pass, and what each demands.
EXCLUDED = {
    "test_minimize_constrained": {
        "TestTrustRegionConstr::test_raise_exception": "trust-constr's wording for refusing to difference twice",
        "TestTrustRegionConstr::test_issue_9044": "nit == 1, although x0 is already optimal",
        "test_gh20665_too_many_constraints": "an error for three equalities in two variables, which (-1, 1) solves",
        "test_issue_18882": "failure where a constraint's gradient vanishes at x0, though (0, 4) solves the problem",
    },
    "test_constraint_conversion": {
        "TestNewToOldSLSQP::test_warn_mixed_constraints": "a warning about the cost of SLSQP's constraint conversion",
        "TestNewToOldSLSQP::test_warn_ignored_options": "a warning that keep_feasible is ignored; we honour it",
    },
    "test_optimize": {
        "TestOptimizeSimple::test_minimize_invalid_bounds": "scipy's wording for bounds of the wrong length",
        "TestOptimizeSimple::test_minimize_tol_parameter": "a worse answer at tol=1, where our first step is exact",
        "test_all_bounds_equal": "the wording of the messages that minimize writes before it would call SLSQP",
    },
}
if NumpyVersion(scipy.__version__) < "1.16.0":
    EXCLUDED["test_slsqp"] = {
        "TestSLSQP::test_parameters_stay_within_bounds": "a warning that SLSQP stepped outside the bounds; we never do",
    }
