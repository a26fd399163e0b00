"""The binomial likelihood as a family of the driver."""

from dataclasses import replace
from functools import partial

import numpy as np

from vekit.regression._choice import Method
from vekit.regression._driver import (
    Family,
    RegressionInference,
    infer,
    posterior_inference,
    uncorrected_ratios,
)
from vekit.regression._variance import VarianceOptions
from vekit.regression.binomial._fit import BinomialFit, find_maximum, uncorrected_maximum
from vekit.regression.binomial._model import BinomialModel
from vekit.regression.binomial._posterior import BinomialPosterior

BinomialInference = RegressionInference[BinomialModel, BinomialFit]
BINOMIAL = Family(find_maximum, lambda fit, method: BinomialPosterior.of(fit.model, fit, method))


def infer_binomial(
    model: BinomialModel, variance: VarianceOptions, method: Method, rng: np.random.Generator
) -> BinomialInference:
    """By the driver. The posterior of a plain table skips the maximum, which it would not use."""
    is_table = model.columns.n_columns == model.columns.terms.leading.width
    one_row_a_group = len(model.study.cells) <= model.columns.n_columns * len(model.study.strata)
    if not (method.bayesian and is_table and one_row_a_group and variance.adds_nothing):
        return infer(BINOMIAL, model, variance, method, rng)
    inference = posterior_inference(BinomialPosterior.of(model, None, method), rng)
    uncorrected = uncorrected_ratios(model, partial(uncorrected_maximum, model, variance))
    return replace(inference, uncorrected=uncorrected)
