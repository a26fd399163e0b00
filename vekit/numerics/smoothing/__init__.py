"""Penalised splines: their bases, their smoothing and their bands."""
