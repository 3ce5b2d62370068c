"""The steps that the papers share: Hessian models, line search, corrections and residuals."""
