"""A likelihood from outside the package gets its intervals from the driver."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from tests.helpers import triple
from tests.regression.poisson import PoissonVE


@pytest.fixture
def study():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"vaccinated": np.tile([0, 1], 40), "age": rng.uniform(20, 80, 80)})
    X = X.assign(time=rng.uniform(5, 50, 80), site=np.repeat(["a", "b"], 40))
    events = rng.poisson(X["time"] * np.exp(-3.5 - 0.9 * X["vaccinated"] + 0.02 * X["age"]))
    return X, np.c_[events, 100 - events]


def glm(X, y, columns, offset=0):
    design = sm.add_constant(X[columns])
    return sm.GLM(y[:, 0], design, sm.families.Poisson(), offset + np.log(X["time"])).fit()


def test_wald_intervals_and_coefficients_are_those_of_statsmodels(study):
    model = PoissonVE(covariates="age", by="site", method="wald").fit(*study)
    expected = glm(study[0][:40], study[1][:40], ["vaccinated", "age"])
    log_ratios = [expected.params["vaccinated"], *expected.conf_int().loc["vaccinated"][::-1]]
    assert_allclose(triple(model), -np.expm1(log_ratios), atol=1e-6)
    age = model.coefficients_.iloc[0][["coef", "se"]]
    assert_allclose(age, [expected.params["age"], expected.bse["age"]], atol=1e-7)


@pytest.mark.parametrize("dispersion", [1, 2])
def test_profile_limits_lose_the_critical_deviance(study, dispersion):
    X, y = study
    limits = triple(PoissonVE(covariates="age", dispersion=dispersion).fit(X, y))[1:]
    held = [glm(X, y, ["age"], np.log1p(-limit) * X["vaccinated"]).deviance for limit in limits]
    lost = np.array(held) - glm(X, y, ["vaccinated", "age"]).deviance
    assert_allclose(lost / dispersion, stats.chi2.ppf(0.95, 1), atol=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [({"dispersion": "estimate"}, "cannot estimate a disp"), ({"method": "bayes"}, "no posterior")],
)
def test_what_the_likelihood_does_not_supply_is_refused(study, given, message):
    with pytest.raises(ValueError, match=message):
        PoissonVE(**given).fit(*study)
