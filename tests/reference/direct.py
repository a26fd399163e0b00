"""Two-group inference by brute force, sharing no code with vekit."""

import numpy as np
from scipy import integrate, optimize, special, stats


def _nodes(prior, size):
    """Gauss-Legendre nodes and weights over a prior given as a number or as Beta shapes."""
    if np.isscalar(prior):
        return np.array([float(prior)]), np.ones(1)
    x, weight = np.polynomial.legendre.leggauss(size)
    # A sine map crowds the nodes at both ends, where vague priors and conflicts put the detail.
    u = (1 + np.sin(np.pi * x / 2)) / 2
    return stats.beta.ppf(u, *prior), weight * np.cos(np.pi * x / 2)


def posterior_cdf(vaccinated, unvaccinated, se, sp, prior, odds):
    """P(VE <= v) as a function, by summing the joint density over a four-dimensional grid."""
    # The data cut a sharp edge into a vague prior on the sensitivity.
    size = 16 if np.sum(se) > 5 else 400 if np.isscalar(sp) else 100
    (se, se_weight), (sp, sp_weight) = _nodes(se, size), _nodes(sp, 40)
    weight = np.outer(se_weight, sp_weight).ravel()
    se, sp = (values.reshape(-1, 1) for values in np.meshgrid(se, sp, indexing="ij"))
    weight = weight * (se + sp > 1).ravel()

    t = np.linspace(-2.8, 2.8, 2401)
    logit = -1.5 + 4.5 * np.sinh(t)
    risk = special.expit(logit)
    log_prior = prior[0] * special.log_expit(logit) + prior[1] * special.log_expit(-logit)
    positive = np.clip(se * risk + (1 - sp) * (1 - risk), 1e-300, 1 - 1e-16)

    def density(counts):
        log = counts[0] * np.log(positive) + (counts[1] - counts[0]) * np.log1p(-positive)
        return np.exp(log + log_prior - (log + log_prior).max()) * np.cosh(t)

    above = integrate.cumulative_simpson(density(vaccinated)[:, ::-1], initial=0)[:, ::-1]
    joint = (density(unvaccinated) * weight[:, None]).T @ np.ascontiguousarray(above)
    scale = logit if odds else special.log_expit(logit)
    rows = np.arange(len(t))

    def cdf(ve):
        position = np.interp(scale + np.log1p(-ve), scale, rows)
        left = np.clip(position.astype(int), 1, len(t) - 2)
        share = position - left
        before, here, after = (joint[rows, left + step] for step in (-1, 0, 1))
        value = here + share * (after - before) / 2 + share**2 * (after - 2 * here + before) / 2
        return value.sum() / joint[:, 0].sum()

    return cdf


def quantile(cdf, level):
    return 1 - np.exp(optimize.brentq(lambda x: cdf(1 - np.exp(x)) - level, -30, 30))


def profile_interval(vaccinated, unvaccinated, se, sp, odds, alpha=0.05):
    """The likelihood-ratio limits of VE, searching over the control risk at each ratio."""

    def log_likelihood(counts, risk):
        positive = se * risk + (1 - sp) * (1 - risk)
        return special.xlogy(counts[0], positive) + special.xlog1py(
            counts[1] - counts[0], -positive
        )

    def held(log_ratio):
        def at(t):
            if odds:
                risks = special.expit(t + log_ratio / 2), special.expit(t - log_ratio / 2)
            else:
                risks = special.expit(t) * np.exp([[min(log_ratio, 0)], [min(-log_ratio, 0)]])
            return log_likelihood(vaccinated, risks[0]) + log_likelihood(unvaccinated, risks[1])

        t, step = 0.0, 45.0
        for _ in range(4):
            grid = t + np.linspace(-step, step, 401)
            values = at(grid)
            t, step = grid[values.argmax()], step / 150
        return values.max()

    risks = [np.clip((k / n - 1 + sp) / (se + sp - 1), 0, 1) for k, n in (vaccinated, unvaccinated)]
    cut = log_likelihood(vaccinated, risks[0]) + log_likelihood(unvaccinated, risks[1])
    cut -= stats.chi2.isf(alpha, 1) / 2
    values = (
        special.logit(np.clip(risks, 1e-11, 1 - 1e-11))
        if odds
        else np.log(np.maximum(risks, 1e-11))
    )
    inside = np.clip(values[0] - values[1], -28, 28)

    def limit(edge):
        if held(edge) > cut:
            return edge * np.inf
        return optimize.brentq(lambda x: held(x) - cut, inside, edge, xtol=1e-10)

    return 1 - np.exp(limit(29.0)), 1 - np.exp(limit(-29.0))
