"""A regression's columns: its groups, curves and covariates."""
