"""Two-stage posteriors that integrate over two risks and maximise over the rest, by brute force.

They share no code with vekit. The sensitivity is known, and the false-positive rate has a prior.
"""

import numpy as np
from scipy import interpolate, optimize, special, stats

SHAPE = 0.5  # of Jeffreys' prior


def false_positive_rates(prior, size):
    return stats.beta.ppf((np.arange(size) + 0.5) / size, *prior)


def ve_quantiles(log_ratio, mass):
    """The median and 95% limits, from masses at evenly spaced log ratios."""
    below = (np.cumsum(mass) - mass / 2) / mass.sum()
    return -np.expm1(np.interp([0.5, 0.975, 0.025], below, log_ratio))


def crude_evidence(events, totals, se, rate):
    """The log marginal likelihood of one group's count. In the angle, Jeffreys' prior is flat."""
    risk = np.sin((np.arange(4000) + 0.5) * np.pi / 8000) ** 2
    return special.logsumexp(stats.binom.logpmf(events, totals, rate + (se - rate) * risk))


def adjusted(vaccinated, x, events, totals, se, rates, odds, cut=True):
    """On a grid of log ratios. At each, `x` has its best fit, and the shared risk is summed over.

    `rates` maps false-positive rates to their log prior weights. With the `cut`, only the crude
    table updates those.
    """
    x = np.column_stack([np.ones(len(x)), x - np.average(x, axis=0, weights=totals)])
    risk = special.expit if odds else lambda eta: np.exp(np.minimum(eta, -1e-9))
    log_ratio, shifts = np.arange(-14, 0.25, 0.004), np.linspace(-1.5, 1.5, 121)[:, None]

    def log_density(coef, ratio, rate):
        mean = rate + (se - rate) * risk(coef @ x.T + ratio * vaccinated)
        p = risk(coef[..., :1] + [0, ratio])
        prior = SHAPE * np.log(p) + (SHAPE - (not odds)) * np.log1p(-p)
        return np.log(mean) @ events + np.log1p(-mean) @ (totals - events) + prior.sum(axis=-1)

    knots = np.append(np.arange(-14, -3), np.arange(-3, 0.3, 0.25))
    first, found = np.eye(x.shape[1])[0], []
    for rate, log_weight in rates.items():
        coef, row = -2 * first, []
        for ratio in knots:
            coef = optimize.minimize(lambda c, *at: -log_density(c, *at), coef, (ratio, rate)).x
            row.append(special.logsumexp(log_density(coef + shifts * first, ratio, rate)))
        density = interpolate.CubicSpline(knots, row)(log_ratio)
        if cut:
            density -= special.logsumexp(density)
            for group in (vaccinated, ~vaccinated):
                density += crude_evidence(events[group].sum(), totals[group].sum(), se, rate)
        found.append(density + log_weight)
    return ve_quantiles(log_ratio, np.exp(found - np.max(found)).sum(axis=0))


def table(events, totals, se, rates):
    """A risk ratio's, from the counts of the reference and of the exposed alone."""
    log_risk, rates = np.arange(-16, -0.3, 0.01), rates[:, None, None]
    p = np.exp(log_risk)
    density = stats.binom.pmf(events[:, None], totals[:, None], rates + (se - rates) * p)
    density *= p**SHAPE * (1 - p) ** (SHAPE - 1)
    mass = sum(np.correlate(each[1], each[0], "full") for each in density)
    return ve_quantiles(0.01 * np.arange(1 - len(p), len(p)), mass)
