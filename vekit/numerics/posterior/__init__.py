"""Posteriors, averaged over the test's unknowns."""
