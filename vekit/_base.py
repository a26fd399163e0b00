"""The contract that all estimators share.

A design supplies `_fit`, which returns a `Fitted`. Every public method here reads that object.

`score` is the binomial log-likelihood per person, without its constant:

    sum_i [y_i log(p_i) + (n_i - y_i) log(1 - p_i)] / sum_i n_i

Cell i has y_i events among n_i people, and p_i is its fitted probability of an observed event.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

import vekit
from vekit import _pickling, _progress
from vekit._findings import Caution, findings_frame, held_warnings, warn, warn_of
from vekit._messages import count, counted
from vekit.accuracy._priors import is_number
from vekit.numerics._result import Posterior
from vekit.results._compare import compare
from vekit.results._description import summarise
from vekit.results._fitted import Fitted, ve_limits
from vekit.results._footprint import Footprint
from vekit.results._frames import coefficient_frame
from vekit.results._summary import Summary, with_level
from vekit.results.plots._estimates import draw_estimates
from vekit.study._arguments import as_generator, check_alpha, check_choice, check_flag
from vekit.study._coding import UNSEEN_ROWS
from vekit.study._sample import Sample, read_sample
from vekit.study.tables._columns import as_frame

Recipe = Callable[[Sample, np.random.Generator], Fitted]
_LEAST_PROBABILITY = 1e-15  # keeps the score finite


class BaseVE(BaseEstimator, ABC):
    """The base of every estimator: a model of one binary outcome.

    Attributes
    ----------
    ve_ : float or Series
        VE as a fraction: a float where the model has one, else indexed like `estimates_`. A
        Bayesian regression reports the posterior median. NaN, always with a warning, means that
        the data cannot estimate it.
    estimates_ : DataFrame
        ``ve``, ``lower`` and ``upper`` (95%), one row a VE, indexed by exposure level, stratum and
        time where those vary.
    counts_ : DataFrame
        Indexed like `estimates_`: ``events`` and ``total``, and where there is a reference level
        its ``reference_events`` and ``reference_total``.
    method_ : str
        The method used, with ``"auto"`` resolved.
    classes_ : ndarray
        0 and 1, for the columns of `predict_proba`, where `y` had one value a person.
    n_features_in_ : int
        The number of columns of `X`.
    feature_names_in_ : ndarray
        Their names, where all are strings.
    """

    __test__ = False  # pytest would collect TestNegativeVE from users' suites

    random_state: Any
    progress: bool = True

    @abstractmethod
    def _fit(self, sample: Sample, rng: np.random.Generator) -> Fitted:
        """The design's recipe. It sets any fitted attributes of its own."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to people or to grouped counts.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            A frame's columns are named by name, and an array's by position.
        y : array-like of shape (rows,) or (rows, 2)
            One yes/no value a person, or counts of (events, non-events) for each group.
        sample_weight : array-like of shape (rows,), optional
            Frequencies: a weight of 3 counts the row's people three times. For a dispersion, a row
            of counts is still one observation.
        """
        return self._fit_with(self._fit, X, y, sample_weight)

    def _fit_with(self, recipe: Recipe, X: Any, y: Any, sample_weight: Any) -> Self:
        # A refit that fails must not leave the last fit's numbers to be read as its own.
        for name in [k for k in vars(self) if k == "_fitted" or (k[-1] == "_" and k[0] != "_")]:
            delattr(self, name)
        check_flag("progress", self.progress)
        rng = as_generator(self.random_state)
        early: list[Caution] = []  # raised by code that also runs outside a fit
        try:
            with (
                held_warnings() as early,
                _progress.shown(f"Fitting {type(self).__name__}", self.progress),
            ):
                sample = read_sample(X, y, sample_weight)
                fitted = recipe(sample, rng)
        except Exception:
            warn_of(early)  # they may explain the error
            raise
        findings = (*early, *fitted.findings)
        reader = fitted.coding.reader
        fitted = replace(
            fitted,
            findings=findings,
            to_counts=sample.y.shape[1] == 2,
            footprint=Footprint.of(sample, fitted.coding),
        )
        estimates = fitted.estimates.copy()
        self.method_ = fitted.method
        self.estimates_ = estimates
        self.ve_ = float(estimates["ve"].iloc[0]) if len(estimates) == 1 else estimates["ve"].copy()
        self.counts_ = fitted.counts.copy()
        estimates.attrs = fitted.pooling_attrs()
        self.n_features_in_ = reader.width
        if reader.names is not None:
            self.feature_names_in_ = np.array(reader.names, dtype=object)
        self._fitted = fitted
        warn_of(fitted.findings)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The VE that applies to each row. It is 0 for the reference level."""
        check_is_fitted(self)
        rows, place, findings = self._fitted.coding.to_predict(as_frame(X), for_ve=True)
        targets, more = self._fitted.targets_for(rows)
        warn_of(findings + more)
        return _spread(self._fitted.ve(targets), place)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities of no observed event and of one, with shape (rows, 2)."""
        check_is_fitted(self)
        rows, place, findings = self._fitted.coding.to_predict(as_frame(X), for_ve=False)
        warn_of([*findings, *self._fitted.predictor.check(rows)])
        event = self._fitted.probability(rows)
        if np.isnan(event).any():
            n_rows = np.isnan(event)[place[place >= 0]].sum()
            warn(
                UNSEEN_ROWS,
                "Some rows get NaN: within their stratum, the data given to fit had no such "
                f"exposure level or covariate values ({counted(n_rows, 'row')}).",
            )
        return _spread(np.column_stack([1 - event, event]), place)

    def conf_int(
        self, X: Any = None, *, alpha: float = 0.05, kind: str = "equal-tailed"
    ) -> pd.DataFrame:
        """The ``lower`` and ``upper`` limits of VE.

        Parameters
        ----------
        X : DataFrame or array, optional
            Rows to give limits for. Without it the result is indexed like `estimates_`.
        alpha : float
            One minus the level.
        kind : {"equal-tailed", "hpd", "simultaneous"}
            ``"hpd"`` is a posterior's shortest interval. ``"simultaneous"`` is a band that holds
            for a whole curve at once.
        """
        check_is_fitted(self)
        check_alpha(alpha)
        check_choice("kind", kind, ("equal-tailed", "hpd", "simultaneous"))
        fitted = self._fitted
        index = fitted.estimates.index
        if X is not None:
            table = as_frame(X)
            rows, place, findings = fitted.coding.to_predict(table, for_ve=True)
            targets, more = fitted.targets_for(rows)
            limits = _spread(fitted.limits(targets, alpha, kind), place)
            index = table.index
            warn_of(findings + more)
        elif (alpha, kind) == (0.05, "equal-tailed"):
            limits = fitted.estimates.to_numpy()[:, 1:].copy()
        else:
            limits = fitted.limits(fitted.targets, alpha, kind)
        return with_level(pd.DataFrame(limits, index, ["lower", "upper"]), alpha)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The log-likelihood per person; higher is better.

        Rows that the fit cannot speak for, such as those of a stratum it never saw, are left out
        with a warning. No outcome counts as less likely than 1e-15, so that a risk extrapolated to
        0 or 1 leaves the score finite.
        """
        check_is_fitted(self)
        cells, findings = self._fitted.coding.to_score(read_sample(X, y, sample_weight))
        event = self._fitted.probability(cells)
        answered = ~np.isnan(event)
        if left_out := cells.unweighted.trials[~answered].sum():
            findings.append(
                Caution(
                    UNSEEN_ROWS,
                    f"score left out {count(left_out)} {self._fitted.wording.people} whose "
                    "exposure level or covariate values fit did not see within their stratum.",
                )
            )
        warn_of(findings)
        cells = cells.take(answered)
        event = event[answered].clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        if not cells.trials.any():
            raise ValueError("No rows are left to score. Shuffle the folds, or merge rare strata.")
        log_likelihood = special.xlogy(cells.events, event) + special.xlog1py(
            cells.non_events, -event
        )
        return float(log_likelihood.sum() / cells.trials.sum())

    def compare(self, a: Any, b: Any, alpha: float = 0.05) -> pd.Series:
        """The relative VE of one row of `estimates_` against another: ``1 - (1 - a) / (1 - b)``.

        Parameters
        ----------
        a, b : label
            Two levels, strata or times, as the index of `estimates_` has them.
        alpha : float
            One minus the level.

        Returns
        -------
        Series
            ``ve``, ``lower``, ``upper`` and a two-sided ``p``. They allow for all that the two rows
            share: a reference, covariates, a curve, clusters, the test, and the unvaccinated
            cases of a screening fit.
        """
        check_is_fitted(self)
        check_alpha(alpha)
        return compare(self._fitted, a, b, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates in percent, with the method, counts, test and any warnings.

        The result prints as text, shows as HTML in a notebook, and has ``to_frame()``.
        """
        table = self.conf_int(alpha=alpha)
        fitted = self._fitted
        table.insert(0, "ve", fitted.estimates["ve"].to_numpy())
        if fitted.uncorrected is not None:
            table["uncorrected"] = 1 - fitted.uncorrected
        if fitted.exact is not None:
            table[["exact_lower", "exact_upper"]] = ve_limits(fitted.exact, fitted.targets, alpha)
        table.attrs = fitted.pooling_attrs()
        return summarise(
            type(self).__name__, fitted.wording, fitted.findings, table, fitted.counts, alpha
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the picture that suits the fit, and return the matplotlib axes.

        That is a posterior's density, a forest plot, or for contacts the observed and fitted risk
        by their number. A curve is drawn with its 95% pointwise band and each time's own estimate,
        at the average covariates. With several strata there is a panel for each, and `ax` may be
        an array of axes; given a single one, the curves share it.
        """
        check_is_fitted(self)
        picture = self._fitted.picture
        if picture is None:
            return draw_estimates(self._fitted, ax)
        return picture.draw(self._fitted, ax)

    @property
    def findings_(self) -> pd.DataFrame:
        """The fit's warnings and notes, one a row.

        ``code`` names the cause, and stays the same in later versions. ``level`` is ``"warning"``
        for what could change a conclusion, and else ``"note"``. ``message`` is the whole text.
        """
        check_is_fitted(self)
        return findings_frame(self._fitted.findings)

    @property
    def classes_(self) -> np.ndarray:
        check_is_fitted(self)
        if self._fitted.to_counts:
            raise AttributeError(
                "A fit to two columns of counts has no classes_. cross_val_predict would replace "
                "the counts by their ranks before asking for probabilities: loop over the folds, "
                "or give one row for each outcome with its count in params={'sample_weight': ...}."
            )
        return np.array([0, 1])

    @property
    def posterior_(self) -> pd.DataFrame:
        """Equally weighted draws of ``ve``, ``se``, ``sp`` and the risks, for a Bayesian fit.

        With several VEs the columns have two levels, so that ``posterior_["ve"]`` has a column for
        each. Each VE may have its own update of the test, and ``se`` and ``sp`` are then from the
        average of those. The draws are the same at every access.
        """
        check_is_fitted(self)
        posterior = self._fitted.result
        if not isinstance(posterior, Posterior):
            raise AttributeError(self._not_bayesian("posterior_"))
        return self._fitted.draws(posterior)

    def posterior_probability(self, ve: float) -> float | pd.Series:
        """P(VE > `ve`) for a Bayesian fit: a float, or a Series indexed like `estimates_`."""
        check_is_fitted(self)
        posterior = self._fitted.result
        if not isinstance(posterior, Posterior):
            raise ValueError(self._not_bayesian("posterior_probability"))
        if not (is_number(ve) and ve <= 1):
            raise ValueError(f"ve must be one number, a fraction of at most 1; got {ve!r}.")
        ratio = np.array([1.0 - ve])
        probability = self._fitted.targets.ask(
            lambda targets: posterior.below(targets, ratio)[:, 0]
        )
        return (
            float(probability[0])
            if len(probability) == 1
            else pd.Series(probability, self.estimates_.index)
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # The version is checked before the state is read, which may name modules that have moved.
        return _pickling.blank, (vekit.__version__, type(self)), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return _pickling.marked(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_pickling.unmarked(state))

    def _not_bayesian(self, member: str) -> str:
        return f"{member} needs a Bayesian method, and this fit used method={self.method_!r}."


class RegressionVE(BaseVE):
    """The base of the estimators that are regressions on a formula."""

    @property
    def coefficients_(self) -> pd.DataFrame:
        """``coef``, ``se``, 95% ``lower`` and ``upper``, and ``p`` of each covariate column.

        They are on the link scale, in the columns' own units, and for each stratum. The limits are
        Wald's, with the fit's clusters or dispersion, or else those of its posterior. NaN marks a
        column that is aliased, and infinity one whose level has a single outcome.
        """
        check_is_fitted(self)
        return coefficient_frame(self._fitted.coefficients, self._fitted.coding)


def _spread(values: np.ndarray, place: np.ndarray) -> np.ndarray:
    """From (distinct rows, ...) to the caller's (rows, ...), with NaN where `place` is -1."""
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[place]
