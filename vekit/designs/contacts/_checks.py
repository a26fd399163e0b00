"""Findings about a fit of transmission."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from vekit._findings import Caution, Code, Detail, Fact, Finding, Note
from vekit._messages import counted
from vekit.designs.contacts._infer import ContactInference
from vekit.designs.contacts._model import ScaledPredictor
from vekit.regression._checks import BOUNDARY, NOT_ESTIMABLE, check_conflict, not_converged
from vekit.regression.binomial._checks import RISK_AT_LIMIT, check_aliasing, check_separation

_CERTAIN = 1 - 1e-6  # a fitted probability above this is on its bound of 1

CONTACTS_NOT_TESTED = Code(
    "contacts_not_tested",
    meaning="The correction for the test applies to whether each person became infected. The "
    "counts of sick and vaccinated contacts are taken as exact, so errors in them can still bias "
    "VIPE.",
    rule="A note, whenever `ContactVIPE` is given a `test`.",
    action="Nothing, if the contacts' status is reliable. Otherwise state this as a limitation.",
)


def check_transmission(inference: ContactInference) -> Iterator[Finding]:
    fit, chances = inference.fit, inference.chances
    model = fit.model
    yield from check_aliasing(model)
    yield from check_conflict(model.observed, inference.scores)
    if not fit.mle.converged.all():
        yield not_converged(model.study.strata.where(~fit.mle.converged))
    on_boundary = np.any((chances == 0) | (chances > _CERTAIN), axis=0)
    yield from check_separation(fit, explained=on_boundary, targets=None)
    yield from _check_highest(inference)
    yield from _check_chances(inference)
    if (covariates := model.study.roles.covariates) is not None:
        scaled = isinstance(inference.predictor, ScaledPredictor)
        effect = "multiplying each contact's chance" if scaled else "added to the background"
        yield Fact("Covariates", f"{covariates}, {effect}")
    if model.study.has_test:
        yield Note(
            CONTACTS_NOT_TESTED, "The test applies to the outcome only, not to the contacts."
        )
    percentages = {"pi_s, %": 100 * chances[0], "pi_v, %": 100 * chances[1]}
    yield Detail("pi_s_ and pi_v_", pd.DataFrame(percentages, model.study.strata.index))


def _check_highest(inference: ContactInference) -> Iterator[Finding]:
    """A chance that covariates multiply can reach 1 for some people, and not on average."""
    study = inference.fit.model.study
    if isinstance(inference.predictor, ScaledPredictor):
        highest = inference.predictor.log_chances(study.cells).max(axis=1)
        capped = highest > np.log(_CERTAIN)
        if capped.any():
            yield Caution(
                RISK_AT_LIMIT,
                "At some values of the covariates, the chance of infection in a contact is at its "
                f"limit of 1{study.strata.where(study.cells.stratum[capped])}, for "
                f"{counted(study.cells.trials[capped].sum(), 'person')}, so one ratio for "
                "all may fit badly. Check the covariates, or name them in by.",
            )


def _check_chances(inference: ContactInference) -> Iterator[Finding]:
    """Transmission probabilities that are not estimable, or are at 0 or 1."""
    study = inference.fit.model.study
    sick_zero, vaccinated_zero = inference.chances == 0
    occupied = np.bincount(study.cells.stratum, study.cells.trials) > 0
    confounded = occupied & ~inference.targets.estimable
    if confounded.any():
        yield Caution(
            NOT_ESTIMABLE,
            f"VIPE is not estimable{study.strata.where(confounded)}: the numbers of sick and of "
            "vaccinated contacts do not vary apart from each other and the background. If everyone "
            "has one index case, pass background=False.",
        )
    for marked, words in (
        (
            sick_zero & vaccinated_zero,
            "Both transmission probabilities are estimated at 0{}, so VIPE is not estimable.",
        ),
        (
            sick_zero & ~vaccinated_zero,
            "Transmission from the sick is estimated at 0{}, so VIPE has no finite estimate.",
        ),
        (
            vaccinated_zero & ~sick_zero,
            "Transmission from the vaccinated is estimated at 0{}, which puts VIPE at 100%: "
            "report the interval's lower limit.",
        ),
        (
            np.any(inference.chances > _CERTAIN, axis=0),
            "A transmission probability is estimated at 1{}, because everyone with such a contact "
            "was infected. Report the interval.",
        ),
    ):
        if marked.any():
            yield Caution(BOUNDARY, words.format(study.strata.where(marked)))
