"""All that a fitted estimator keeps, and the answers that it gives."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from vekit._findings import Caution, Finding, cautions
from vekit.numerics._result import Posterior, Result, Targets
from vekit.numerics.smoothing._bands import simultaneous
from vekit.regression._checks import NOT_ESTIMABLE
from vekit.regression._coefficients import Coefficients
from vekit.regression._evidence import Evidence
from vekit.regression._inference import DesignEffects, Inference, OutcomePredictor, Predictor
from vekit.results._description import Wording, describe_study
from vekit.results._footprint import Footprint
from vekit.results._frames import counts_frame, estimate_index, posterior_frame
from vekit.study._coding import UNSEEN_ROWS, Coding
from vekit.study._rows import Rows
from vekit.study._study import CodedStudy

# Draws in ``posterior_``: as many as keep it to about two million VEs, within these limits.
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_DRAWN = 1000, 20_000, 2_000_000


class Picture(Protocol):
    """The numbers behind a design's own plot."""

    def draw(self, fitted: "Fitted", ax: Any) -> Any: ...


class Overlap(Protocol):
    """For a design whose strata may count the same people."""

    def between(self, fitted: "Fitted", both: Targets) -> np.ndarray | None:
        """The covariance, (2, 2), that counts give two log ratios; None if they share nobody."""


@dataclass(frozen=True)
class Fitted:
    """A fit without its table. Most fields are those of `Inference`.

    `estimates` and `counts` have a row for each of the `targets`, and `uncorrected` has shape
    (targets,). `estimates` has the 95% limits. `seed` makes draws the same whenever they are asked
    for. `to_counts` says that `y` had two columns. The `footprint` serves `pool`, and the `overlap`
    serves `compare`.
    """

    coding: Coding
    wording: Wording
    method: str
    result: Result
    predictor: Predictor
    targets: Targets
    uncorrected: np.ndarray | None
    exact: Result | None
    band_covariance: np.ndarray | None
    evidence: Evidence
    caveat: str | None
    design_effects: DesignEffects | None
    clusters_span_strata: bool
    coefficients: Coefficients | None
    estimates: pd.DataFrame
    counts: pd.DataFrame
    findings: tuple[Finding, ...]
    picture: Picture | None
    seed: int
    to_counts: bool = False
    footprint: Footprint | None = None
    overlap: Overlap | None = None

    def ve(self, targets: Targets) -> np.ndarray:
        return 1 - targets.ask(self.result.ratio)

    def probability(self, rows: Rows) -> np.ndarray:
        """The probability of an observed event in each row; NaN where the fit cannot tell."""
        if not isinstance(self.predictor, OutcomePredictor):
            raise ValueError("This model has no probability of the outcome. predict gives its VE.")
        return self.predictor.probability(rows) if len(rows) else np.empty(0)

    def limits(self, targets: Targets, alpha: float, kind: str = "equal-tailed") -> np.ndarray:
        """The lower and upper limits of VE, with shape (targets, 2)."""
        result, covariance = self.result, self.band_covariance
        if kind == "equal-tailed":
            return ve_limits(result, targets, alpha)
        if kind == "hpd" and isinstance(result, Posterior):
            ratios = targets.ask(lambda asked: result.shortest(asked, alpha), 2)
        elif kind == "simultaneous" and covariance is not None:
            grid = self.targets.answerable
            ratios = targets.ask(
                lambda t: simultaneous(result, covariance, grid, t, alpha, self.seed), 2
            )
        else:
            needs = "a Bayesian method" if kind == "hpd" else "a curve fitted with smooth="
            raise ValueError(
                f"kind={kind!r} needs {needs}, and this fit used method={self.method!r}. Use "
                "kind='equal-tailed', or refit."
            )
        return 1 - ratios[:, ::-1]

    def pooling_attrs(self) -> dict[str, Any]:
        """What `pool` must know if it is given the bare frame of estimates."""
        roles = self.coding.reader.roles
        attrs: dict[str, Any] = {}
        # Estimates that differ only in these columns share a reference group.
        tied = [
            str(name)
            for name in (roles.exposure, *roles.modifiers)
            if name is not None and name in self.estimates.index.names
        ]
        if tied:
            attrs["dependent"] = tied
        if self.evidence.unknowns.size and len(self.estimates) > 1:
            attrs["shared_test"] = True
        return attrs

    def targets_for(self, rows: Rows) -> tuple[Targets, list[Finding]]:
        findings = list(self.predictor.check(rows))
        targets = self.predictor.targets(rows)
        if not targets.estimable[targets.level > 0].all():
            words = "Some rows get NaN, because the data given to fit cannot estimate their VE."
            findings.append(Caution(UNSEEN_ROWS, words))
        return targets, findings

    def draws(self, posterior: Posterior) -> pd.DataFrame:
        size = int(np.clip(_MOST_DRAWN // len(self.targets), _FEWEST_DRAWS, _MOST_DRAWS))
        draws = posterior.draws(self.targets.answerable, size, np.random.default_rng(self.seed))
        return posterior_frame(draws, self.targets.estimable, self.estimates.index, self.coding)


def ve_limits(result: Result, targets: Targets, alpha: float) -> np.ndarray:
    """Equal-tailed limits with shape (targets, 2). A ratio's upper limit gives VE's lower."""
    return 1 - targets.ask(lambda asked: result.interval(asked, alpha), 2)[:, ::-1]


def conclude(
    study: CodedStudy,
    inference: Inference,
    findings: Iterable[Finding],
    wording: Wording,
    rng: np.random.Generator,
    picture: Picture | None = None,
) -> Fitted:
    """The last step of every recipe. `findings` are those of its checks."""
    result, targets = inference.result, inference.targets
    values = np.column_stack([1 - targets.ask(result.ratio), ve_limits(result, targets, 0.05)])
    all_findings = [*describe_study(study, wording), *findings, *inference.findings]
    if not cautions(all_findings):
        all_findings += _check_finite(study, values[:, 0])
    index = estimate_index(study)
    return Fitted(
        coding=study.coding,
        wording=wording,
        method=inference.method,
        result=result,
        predictor=inference.predictor,
        targets=targets,
        uncorrected=inference.uncorrected,
        exact=inference.exact,
        band_covariance=inference.band_covariance,
        evidence=inference.evidence,
        caveat=inference.caveat,
        design_effects=inference.design_effects,
        clusters_span_strata=inference.clusters_span_strata,
        coefficients=inference.coefficients,
        estimates=pd.DataFrame(values, index, ["ve", "lower", "upper"]),
        counts=counts_frame(study, index),
        findings=tuple(all_findings),
        picture=picture,
        seed=int(rng.integers(2**63)),
    )


def _check_finite(study: CodedStudy, ve: np.ndarray) -> Iterator[Finding]:
    """A last resort, so that no infinite or missing estimate goes unannounced."""
    if not np.isfinite(ve).all():
        where = study.strata.where(study.reported.stratum[~np.isfinite(ve)])
        yield Caution(
            NOT_ESTIMABLE, f"The data give no finite estimate of VE{where}. Simplify the model."
        )
