"""The base class and one module a design. The estimators import from `vekit` itself."""
