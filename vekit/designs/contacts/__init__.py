"""Efficacy against transmission, from counts of contacts.

_estimator       `ContactVIPE`
_model           builds the binomial model of escaping infection, and its predictors
_transmission    the log-linear form of that model, and the profile interval of the ratio
_scaled          the form in which covariates multiply each contact's chance
_least_squares   method="wls" and its bootstrap
_infer           fits by either method, and averages over the test and the prevalence
_checks, _plot   findings, and the picture of risk by number of contacts
"""
