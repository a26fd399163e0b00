"""What `CohortVE` and `MatchedVE` share."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from vekit._base import BaseVE, RegressionVE
from vekit._findings import warn_of
from vekit.accuracy._priors import Beta
from vekit.designs.cohort_matched._fit import SetFit, fit_sets
from vekit.designs.cohort_matched._model import SetModel, SetPredictor
from vekit.designs.cohort_matched._posterior import SetPosterior
from vekit.regression._choice import (
    RiskPrior,
)
from vekit.regression._driver import Family, RegressionInference
from vekit.study._sample import read_sample

SetInference = RegressionInference[SetModel, SetFit]
SETS = Family(fit_sets, SetPosterior.of)
# Where there is no baseline risk: Jeffreys' prior for one case between two people.
ON_RATIOS = RiskPrior(None, Beta(0.5, 0.5), on="each ratio / (1 + ratio)")


class ConditionalVE(BaseVE):
    """The base of the estimators whose likelihood conditions on each set's number of cases."""

    coefficients_ = RegressionVE.coefficients_

    @property
    def predict_proba(self) -> Any:
        """Not available: the baseline risk is conditioned away."""
        raise AttributeError(
            f"{type(self).__name__} has no predict_proba, because it conditions the baseline risk "
            "away. predict gives each row's VE."
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The conditional log-likelihood per case; higher is better.

        The sets are formed from these rows alone. Keep a person's rows, or a matched set, in one
        fold with ``cv=GroupKFold()`` and ``groups=``.
        """
        check_is_fitted(self)
        predictor = self._fitted.predictor
        assert isinstance(predictor, SetPredictor)
        value, findings = predictor.score(self._fitted.coding, read_sample(X, y, sample_weight))
        warn_of(findings)
        return value
