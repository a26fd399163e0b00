"""What the regression designs share: terms, variance, the driver, and their checks."""
