"""The design matrix, stored as blocks, and the linear algebra on it."""
