"""Summaries and plots of plain results. Nothing here is public."""
