"""The screening method: the cases' vaccination against the population's coverage.

_estimator        `ScreeningMethodVE`
_coverage         the model: coverage as an offset, and the effect of an imperfect test
_coverage_error   widens the intervals for an error in the coverage
_ar1              dispersion="ar1": finds the time index, and assembles the inference
_ar1_likelihood   integrates out the AR(1) random effect, given its hyperparameters
_ar1_posterior    averages over those hyperparameters
_checks           warnings about the table of cases
"""
