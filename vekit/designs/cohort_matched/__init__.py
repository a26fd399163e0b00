"""Cohorts and matched sets, which share the likelihood of which members of a set became cases."""
