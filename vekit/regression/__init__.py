"""What the regression designs share: terms, variance, the driver, and their checks.

Start at `_driver`. These terms recur here and in `numerics`:

cell        Rows with the same stratum, level and covariates, whose counts are added up.
stratum     A group of ``by``, which has its own coefficients.
level       A group of the exposure. Level 0 is the reference.
target      One VE that is asked for: a stratum, a level and a contrast of the coefficients. It is
            *answerable* if the data determine it.
compared    The leading coefficients, which are all that any contrast involves.
problem     One likelihood of a batch that is solved at once: a stratum, or a node, or a refit.
unknowns    The uncertain parts of a test's accuracy, as a point of the unit cube.
node        One such point, at which a posterior evaluates the model.
pattern     Cells that have the same test accuracy.
edge        A boundary, on which a risk is 0 or 1 and a log ratio may be infinite.
evidence    In `_evidence`, the likelihoods that a fit keeps for ``compare`` and ``pool``. In a
            posterior's first stage it has its usual sense of a marginal likelihood.
"""
