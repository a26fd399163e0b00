"""Posteriors of VE, averaged over the unknowns of a test's accuracy.

In reading order:

- `_first_stage` states the two-stage (cut) posterior, and weighs the test's unknowns.
- `_nodes` integrates over those unknowns by importance sampling. A node is one sampled point.
- `_mixture` adds nodes until the numerical error is small. At each node it needs the second stage,
  VE's posterior given the accuracy, from one of three solvers:
- `_quadrature`, for a table without covariates, which uses `_risk_tables`;
- `_traced`, for a regression, which uses `_conditional`, `_log_ratio` and `_sparse_grid`;
- `_normal_mixture`, for a curve or very many VEs, which uses `_conditional`.
- `_specificity` checks the first stage against the regression.
"""
