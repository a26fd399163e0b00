"""The fitted object, and its summary, tables and plots."""
