"""The built-in models of test accuracy."""

import numpy as np
import pandas as pd

from vekit._messages import first_few
from vekit.accuracy._model import (
    GROUP,
    Accuracy,
    AccuracyModel,
    Composite,
    check_informative,
    check_test,
)
from vekit.accuracy._priors import (
    Prior,
    check_prior,
    describe,
    identity,
    is_number,
    prior_mean,
)


class DiagnosticTest(AccuracyModel):
    """A test with one sensitivity and one specificity, each known or uncertain.

    ``a & b`` is the test that is positive when both are, and ``a | b`` when either is. The two
    are taken to be independent given the true status, each with unknowns of its own.

    Parameters
    ----------
    se_prior, sp_prior : float, Beta or frozen scipy distribution on [0, 1]
        Sensitivity and specificity, as proportions.

    Examples
    --------
    >>> serology = DiagnosticTest(0.99, 0.99)
    >>> print(f"{serology.ppv(0.01):.2f}, confirmed {(serology & serology).ppv(0.01):.2f}")
    0.50, confirmed 0.99
    """

    def __init__(self, se_prior: Prior = 1.0, sp_prior: Prior = 1.0) -> None:
        self.se_prior = se_prior
        self.sp_prior = sp_prior

    @property
    def n_parameters(self) -> int:
        return sum(not is_number(prior) for prior in (self.se_prior, self.sp_prior))

    @property
    def columns(self) -> tuple[()] | None:
        # A subclass with an accuracy of its own may read any column.
        return () if type(self).accuracy is DiagnosticTest.accuracy else None

    def accuracy(self, u: np.ndarray, X: pd.DataFrame) -> Accuracy:
        """Sensitivity and specificity. Each falls as its column of `u` rises."""
        # Data that contradict a prior ask for a better test, and floats resolve that far tail
        # only if it lies near u = 0.
        unknowns = iter(np.asarray(u).T)
        se, sp = (
            prior if is_number(prior) else prior.isf(next(unknowns))[:, None]
            for prior in (self.se_prior, self.sp_prior)
        )
        return se, sp

    def _check(self) -> None:
        check_prior(self.se_prior, "se_prior")
        check_prior(self.sp_prior, "sp_prior")
        if self.n_parameters == 0:
            check_informative(self.se_prior, self.sp_prior)

    def _mean(self, X: pd.DataFrame) -> Accuracy:
        if self.columns is None:
            return super()._mean(X)
        se, sp = (np.full(len(X), prior_mean(p)) for p in (self.se_prior, self.sp_prior))
        return se, sp


class DifferentialTest(Composite):
    """A test whose accuracy differs between the vaccinated and the unvaccinated.

    Parameters
    ----------
    vaccinated, unvaccinated : AccuracyModel
        The test in each group. Who is vaccinated comes from a column ``vaccinated`` of `X`, or else
        from the labels of the exposure, whichever is the reference.
    shared : {"se", "sp"} or None
        Make that quantity a single unknown. Both groups must then be `DiagnosticTest` objects
        that give it the same prior.

    Examples
    --------
    >>> from vekit import Beta
    >>> DifferentialTest(
    ...     vaccinated=DiagnosticTest(Beta(70, 30), Beta(998, 2)),
    ...     unvaccinated=DiagnosticTest(Beta(90, 10), Beta(998, 2)),
    ...     shared="sp",
    ... ).n_parameters
    3
    """

    def __init__(
        self, vaccinated: AccuracyModel, unvaccinated: AccuracyModel, shared: str | None = None
    ) -> None:
        self.vaccinated = vaccinated
        self.unvaccinated = unvaccinated
        self.shared = shared

    @property
    def _parts(self) -> tuple[AccuracyModel, AccuracyModel]:
        return self.vaccinated, self.unvaccinated

    @property
    def _shares_unknown(self) -> bool:
        if self.shared is None:
            return False
        return not is_number(getattr(self.vaccinated, f"{self.shared}_prior"))

    @property
    def n_parameters(self) -> int:
        separate = super().n_parameters
        return separate - 1 if self._shares_unknown else separate

    def accuracy(self, u: np.ndarray, X: pd.DataFrame) -> Accuracy:
        """Sensitivity and specificity for each row's group, read from the column ``vaccinated``."""
        if self._shares_unknown:
            # Each part reads its own columns, sensitivity first, so the shared column is repeated.
            split = self.vaccinated.n_parameters
            source, target = (0, split) if self.shared == "se" else (split - 1, u.shape[1])
            u = np.insert(u, target, u[:, source], axis=1)
        return super().accuracy(u, X)

    def _combine(self, first: Accuracy, second: Accuracy, X: pd.DataFrame) -> Accuracy:
        if GROUP not in X and "vaccinated" not in X:
            raise ValueError(
                "This test's accuracy depends on the group. Pass X with a column 'vaccinated', or "
                "ask its .vaccinated or .unvaccinated part."
            )
        group = X[GROUP if GROUP in X else "vaccinated"].to_numpy()
        if group.dtype != bool and not np.isin(group, [0, 1]).all():
            raise ValueError(
                "The column 'vaccinated' must be boolean or 0/1; got "
                f"{first_few(pd.unique(group))}."
            )
        return np.where(group, first[0], second[0]), np.where(group, first[1], second[1])

    def _check(self) -> None:
        super()._check()
        if self.shared is None:
            return
        if self.shared not in ("se", "sp"):
            raise ValueError(f"shared must be 'se', 'sp' or None; got {self.shared!r}.")
        if not all(isinstance(part, DiagnosticTest) for part in self._parts):
            raise ValueError(
                f"shared={self.shared!r} needs a DiagnosticTest for each group. To share an "
                "unknown between other models, write one AccuracyModel for both groups."
            )
        first, second = (getattr(part, f"{self.shared}_prior") for part in self._parts)
        if identity(first) != identity(second):
            raise ValueError(
                f"shared={self.shared!r} needs the same {self.shared}_prior in both groups; got "
                f"{describe(first)} and {describe(second)}. Make them equal, or use shared=None."
            )


def checked_test(test: AccuracyModel | None) -> AccuracyModel:
    """A private copy of the `test` argument, with None as the perfect test."""
    if test is None:
        return DiagnosticTest()
    check_test(test)
    return test.__sklearn_clone__()


def is_uniform(test: AccuracyModel) -> bool:
    """Whether the test is known to have one accuracy for everyone."""
    if isinstance(test, Composite):
        return not reads_group(test) and all(map(is_uniform, test._parts))
    return type(test).accuracy is DiagnosticTest.accuracy


def reads_group(test: AccuracyModel) -> bool:
    """Whether the test is known to need each row's vaccination status."""
    return isinstance(test, DifferentialTest) or (
        isinstance(test, Composite) and any(map(reads_group, test._parts))
    )
