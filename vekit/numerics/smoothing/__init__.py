"""Penalised splines: their bases, their smoothing and their bands.

In reading order: `_bases` gives a curve a diagonal penalty, `_criterion` states REML and GCV,
`_search` minimises them, `_average` gives the smoothing a posterior, and `_bands` widens pointwise
intervals to simultaneous ones.
"""
