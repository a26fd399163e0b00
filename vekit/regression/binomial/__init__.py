"""The binomial likelihood, which serves every regression but those of cohorts and matched sets."""
