"""One module or folder a design. The estimators import from `vekit` itself."""
