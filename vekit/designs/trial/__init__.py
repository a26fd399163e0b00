"""A trial's efficacy, from the split of its cases between the arms.

_estimator   `ConditionalBinomialEfficacy`
_arms        pairs each arm with its control, and gives the split expected under a test
_intervals   the exact, mid-P, Katz, Koopman and Fisher-information intervals of one pair
_results     the two posteriors, and the result of any method over all the pairs
_checks      what is refused or warned of in the counts and the intervals
"""
