"""The base of the designs that are binomial regressions."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from vekit.diagnostics._accuracy import GROUP, evaluate
from vekit.estimators._accuracy import check_conflict, observation, reported
from vekit.estimators._arguments import check_choice
from vekit.estimators._base import BaseVE
from vekit.estimators._design import Covariates
from vekit.estimators._fit_checks import check_aliasing, check_fit, check_precision
from vekit.estimators._notes import Notes
from vekit.estimators._rows import Cells, Rows
from vekit.estimators._variance import Variance, check_dispersion
from vekit.inference._frequentist import LikelihoodResult
from vekit.inference._importance import RegressionSolver
from vekit.inference._likelihood import fit_model
from vekit.inference._links import Link
from vekit.inference._model import Model, null_projectors, row_products
from vekit.inference._nodes import Observation, Observe, Solver, integrate
from vekit.inference._quadrature import GroupSolver
from vekit.inference._result import Result, Targets

# The prior standard deviation of a covariate's effect across its whole range, on the link scale.
# Some prior is needed: with false positives the likelihood never falls to zero.
_COVARIATE_SD = 5.0


class RegressionVE(BaseVE):
    """A design supplies its link, its leading columns, and the contrast that is its log ratio."""

    method: str
    _link: Link

    @abstractmethod
    def _lead(self, rows: Rows) -> np.ndarray:
        """The design's own columns."""

    @abstractmethod
    def _contrast(self, rows: Rows) -> np.ndarray:
        """The coefficients' weights in each row's log ratio; those left off are zero."""

    @abstractmethod
    def _risk_prior(self) -> tuple[float, float]:
        """The Beta prior of the risks that the leading coefficients stand for."""

    @abstractmethod
    def _check_counts(self, cells: Cells, model: Model, notes: Notes) -> np.ndarray:
        """Explain awkward counts, and mark the strata where that accounts for an edge."""

    def _distortion(self, u: np.ndarray, frame: pd.DataFrame, people: np.ndarray) -> Observation:
        """How the test turns true risks into observed ones, at each point `u` of its unknowns."""
        se, sp = evaluate(self._intake.test, u, frame)
        report = reported(se, sp, frame[GROUP].to_numpy(), people)
        return replace(observation(se, sp), report=report)

    def _kinds(self, cells: Cells) -> np.ndarray:
        """Number the cells so that those with one number have the same distortion."""
        return cells.kind

    def _variance(self) -> Variance:
        return Variance(dispersion=1.0, cluster=None)

    def _resolve_method(self) -> str:
        check_choice("method", self.method, ("auto", "wald", "profile", "bayes"))
        uncertain, clustered = (
            self._intake.test.n_parameters > 0,
            self._variance().cluster is not None,
        )
        if self.method == "auto":
            return "bayes" if uncertain else "wald" if clustered else "profile"
        if uncertain and self.method != "bayes":
            raise ValueError(
                f"method={self.method!r} cannot carry the uncertainty of test={self.test!r}. Use "
                "method='bayes' or 'auto', or give the test's accuracy as numbers."
            )
        if clustered and self.method == "profile":
            raise ValueError(
                "method='profile' cannot allow for cluster. Use method='wald' or 'auto'."
            )
        return self.method

    def _fit(self, cells: Cells, listed: Rows, notes: Notes, rng: np.random.Generator) -> Result:
        variance = self._variance()
        check_dispersion(variance.dispersion)
        self.method_ = self._resolve_method()
        observe, kind = self._observer(cells)
        self._unknowns = np.full((1, self._intake.test.n_parameters), 0.5)
        model = self._model(cells, observe, kind)
        targets, known = self._targets(listed)
        check_aliasing(
            self._intake, self._null, self._covariates.names, listed, known, cells, notes
        )
        explained = self._check_counts(cells, model, notes)
        if self.test is not None:
            self._uncorrected = self._ask(self._uncorrected_ratio(cells, model), targets, known)

        if self.method_ == "bayes":
            if variance.matters or self._covariates.names:
                variance.estimate(model, fit_model(model), cells, self._intake.strata, notes)
                model = model.discounted(variance.inflation(targets[known], notes))
            result = self._posterior(model, cells, observe, kind, targets[known], notes, rng)
        else:
            fit = fit_model(model)
            variance.estimate(model, fit, cells, self._intake.strata, notes)
            check_fit(self._intake, model, fit, self._covariates.names, explained, notes)
            result = self._likelihood(model, variance, targets[known], notes)
        if hasattr(self, "dispersion"):
            self.dispersion_ = variance.reported(self._intake.strata)
        if self._intake.formula is not None:
            notes.facts["Covariates"] = str(self._intake.roles.covariates)
        return result

    def _observer(self, cells: Cells) -> tuple[Observe, np.ndarray]:
        _, first, kind = np.unique(self._kinds(cells), return_index=True, return_inverse=True)
        frame, people = cells.frame.take(first), np.bincount(kind, cells.trials)
        return lambda u: self._distortion(u, frame, people), kind

    def _model(self, cells: Cells, observe: Observe, kind: np.ndarray) -> Model:
        """The likelihood, with the test's unknowns at their prior medians."""
        self._covariates = Covariates(self._intake.formula)
        lead = self._lead(cells)
        design = self._covariates.learn(cells, lead)
        self._n_lead, columns = lead.shape[1], design.shape[1]
        central = observe(self._unknowns)
        model = Model(
            self._link,
            design,
            cells.events,
            cells.others,
            central.floor[0, kind],
            central.span[0, kind],
            central.offset[0, kind],
            cells.stratum,
            baseline=(np.arange(columns) < self._n_lead).astype(float),
            penalty=np.zeros((cells.stratum[-1] + 1, columns, columns)),
        )
        self._null = null_projectors(model)
        return replace(model, penalty=self._null)

    def _likelihood(
        self, model: Model, variance: Variance, listed: Targets, notes: Notes
    ) -> Result:
        fit, inflation = variance.fit, variance.by_stratum
        self._coef = fit.coef
        wald = variance.covariance() if self.method_ == "wald" else None
        if (inflation != 1).any():
            model, fit = model.discounted(inflation), fit.discounted(inflation)
        result = LikelihoodResult(model, fit, listed, wald, self._intake.formula_shapes_ve)
        name = {"wald": "Wald", "profile": "profile-likelihood"}[self.method_]
        robust = "cluster-robust " * (variance.cluster is not None)
        notes.facts = {
            "Method": f"{self.method_}: maximum likelihood, {robust}{name} interval"
        } | notes.facts
        if wald is not None and (replaced := result.profiled(listed)).any():
            where = self._intake.strata.where(listed.stratum[replaced])
            caveat = ", without clustering" if robust else ""
            notes.warn(
                f"No Wald interval exists{where}, because a risk is estimated at 0 or 1. The "
                f"profile-likelihood interval is given instead{caveat}."
            )
        return result

    def _posterior(
        self,
        model: Model,
        cells: Cells,
        observe: Observe,
        kind: np.ndarray,
        listed: Targets,
        notes: Notes,
        rng: np.random.Generator,
    ) -> Result:
        a, b = self._risk_prior()
        solver = self._solver(model, cells, observe, kind, listed)
        posterior = integrate(solver, observe, self._intake.test.n_parameters, rng)
        scores = posterior.median_scores()
        self._coef, self._unknowns = posterior.coef, special.ndtr(scores)[None]
        check_conflict(observe, scores, model.n_strata, notes)
        check_precision(posterior, notes)
        notes.facts = {
            "Method": "bayes: posterior median and equal-tailed interval, with a numerical error "
            f"of about {max(100 * posterior.error, 0.001):.1g} percentage points or less",
            "Prior": f"Beta({a:g}, {b:g}) on each true risk",
        } | notes.facts
        return posterior

    def _solver(
        self, model: Model, cells: Cells, observe: Observe, kind: np.ndarray, listed: Targets
    ) -> Solver:
        groups, prior = self._n_lead, self._risk_prior()
        one_cell_each = cells.by_group(np.ones(len(cells)), self._intake.n_levels).max() == 1
        if self._intake.exposure is not None and one_cell_each and not self._covariates.names:
            events, others, kinds = (
                cells.by_group(v, groups) for v in (model.events, model.others, kind)
            )
            return GroupSolver(self._link, events, others, kinds.astype(int), prior, listed)
        precision = np.diag(np.arange(model.n_columns) >= groups) / _COVARIATE_SD**2
        model = replace(model, penalty=np.broadcast_to(precision, model.penalty.shape))
        kept = model.n_columns if self._intake.formula_shapes_ve else groups
        return RegressionSolver(model, kind, groups, prior, listed, kept, observe)

    def _uncorrected_ratio(self, cells: Cells, model: Model) -> Any:
        def ratio(targets: Targets) -> np.ndarray:
            zeros = np.zeros(len(cells))
            perfect = replace(
                model, floor=zeros, span=zeros + 1, offset=self._perfect_offset(cells)
            )
            fit = fit_model(perfect)
            return LikelihoodResult(perfect, fit, targets, fit.covariance, False).ratio(targets)

        return ratio

    def _perfect_offset(self, cells: Cells) -> np.ndarray:
        return np.zeros(len(cells))

    def _targets(self, rows: Rows) -> tuple[Targets, np.ndarray]:
        contrast = np.zeros((len(rows), self._null.shape[1]))
        given = self._contrast(rows)
        contrast[:, : given.shape[1]] = given
        return Targets(rows.stratum, rows.level, contrast), self._estimable(contrast, rows.stratum)

    def _estimable(self, combinations: np.ndarray, stratum: np.ndarray) -> np.ndarray:
        return row_products(combinations, stratum, self._null) < 1e-9

    def _probability(self, rows: Rows) -> np.ndarray:
        design = self._covariates.matrix(rows, self._lead(rows))
        seen = self._distortion(self._unknowns, rows.frame, np.ones(len(rows)))
        eta = np.einsum("ij,ij->i", design, self._coef[rows.stratum]) + seen.offset[0]
        event = seen.floor[0] + seen.span[0] * self._link.inverse(eta)[0]
        return np.where(self._estimable(design, rows.stratum), event, np.nan)
