"""The subproblem layer: elastic QPs, LPs and KKT systems, dense or sparse, behind `QPSolver`."""
