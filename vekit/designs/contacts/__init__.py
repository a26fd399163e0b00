"""Efficacy against transmission, from counts of contacts."""
