"""The share of tests that were positive in each period, for the designs that see only cases.

A period is one sample of tests, such as a week's. Its positivity says what share of its cases are
false positives. That positivity is "exact" if it is given alone, and "sampled" if `n_tests` makes
it a binomial sample of a true positivity.

`_periods` reads the arguments and finds each row's period, `_likelihood` profiles out the true
positivities, and `_checks` has the findings that the designs share.
"""
