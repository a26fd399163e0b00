"""The share of tests that were positive in each period, for the designs that see only cases."""
