"""The estimator of efficacy against transmission. `_transmission` states its model."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from vekit._base import BaseVE
from vekit._findings import Fact
from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._priors import Prior, check_prior, describe, is_number
from vekit.designs.contacts._checks import check_transmission
from vekit.designs.contacts._infer import infer_transmission
from vekit.designs.contacts._model import Contacts, transmission_model
from vekit.designs.contacts._plot import contact_picture
from vekit.regression._variance import VarianceOptions
from vekit.results._description import Wording
from vekit.results._fitted import Fitted, conclude
from vekit.study._arguments import check_choice, check_flag, column_name, column_names
from vekit.study._roles import Roles
from vekit.study._sample import Sample
from vekit.study._study import read_study

_WORDING = Wording(
    "Efficacy against transmission", "per-contact transmission ratio", events="infected"
)


class ContactVIPE(BaseVE):
    """How much a vaccine lowers an infected person's chance of infecting a contact.

    The model is ``log P(not infected) = b0 + b_s ms + b_v mv``, with ``pi = 1 - exp(b)`` and
    ``VIPE = 1 - pi_v / (prevalence * pi_s)``. The outcome `y` is that a person got infected.
    `BaseVE` describes the methods and fitted attributes; `ve_` is the VIPE.

    Parameters
    ----------
    test : AccuracyModel, optional
        The accuracy of the outcome. It does not apply to the status of the contacts. A
        `DifferentialTest` reads the receivers' column ``vaccinated``, or takes all as unvaccinated.
    prevalence : float, Beta or frozen scipy distribution
        Required: the share of vaccinated contacts who would be infected without the vaccine. It
        is 1 where they are confirmed cases.
    sick_contacts : str or int
        The column of contacts with infected, unvaccinated people.
    vaccinated_contacts : str or int
        The column of contacts with vaccinated people.
    covariates : str, optional
        The right-hand side of a patsy formula. Its terms are added to ``b0``. With
        ``background=False`` they multiply the chance of infection in each contact instead.
    by : column or list of columns, optional
        Strata, each with coefficients of its own.
    background : bool
        Whether infections can come from unrecorded contacts. False drops ``b0``.
    method : {"mle", "wls"}
        Maximum likelihood with a profile interval, or the published weighted least squares with
        a bootstrap interval.
    cluster : str or int, optional
        A column of clusters, such as households.
    random_state : int, Generator or None
        Seeds the bootstrap, and the averaging over priors.
    progress : bool
        Show progress on standard error once a fit has lasted three seconds.

    Attributes
    ----------
    pi_s_, pi_v_ : float or Series
        The chance of infection in one contact with a sick and with a vaccinated person. Where
        covariates multiply it, this is its average over the people.

    Examples
    --------
    >>> from vekit.datasets import load_sheba_households
    >>> data = load_sheba_households()
    >>> round(ContactVIPE(prevalence=1, background=False).fit(data.X, data.y).ve_, 5)
    0.54607
    """

    def __init__(
        self,
        *,
        test: AccuracyModel | None = None,
        prevalence: Prior = None,
        sick_contacts: str | int = "ms",
        vaccinated_contacts: str | int = "mv",
        covariates: str | None = None,
        by: Any = None,
        background: bool = True,
        method: str = "mle",
        cluster: str | int | None = None,
        random_state: Any = 0,
        progress: bool = True,
    ) -> None:
        self.test = test
        self.prevalence = prevalence
        self.sick_contacts = sick_contacts
        self.vaccinated_contacts = vaccinated_contacts
        self.covariates = covariates
        self.by = by
        self.background = background
        self.method = method
        self.cluster = cluster
        self.random_state = random_state
        self.progress = progress

    def _fit(self, sample: Sample, rng: np.random.Generator) -> Fitted:
        named = self._checked_contacts()
        variance = VarianceOptions(cluster=self.cluster)
        contacts = Contacts(tuple(named), bool(self.background))
        roles = Roles(
            by=column_names(self.by, "by"),
            covariates=self.covariates,
            design=named,
            cluster=self.cluster,
            status="vaccinated",
        )
        study = read_study(sample, roles, self.test, contacts.screen)

        model, form = transmission_model(study, contacts)
        inference = infer_transmission(model, form, variance, self.method, self.prevalence, rng)

        findings = [*check_transmission(inference), Fact("Prevalence", describe(self.prevalence))]
        self.pi_s_, self.pi_v_ = (
            float(chance[0]) if len(chance) == 1 else pd.Series(chance, study.strata.index)
            for chance in inference.chances
        )
        picture = contact_picture(study.cells, contacts, inference.predictor)
        return conclude(study, inference, findings, _WORDING, rng, picture)

    def _checked_contacts(self) -> dict[Hashable, str]:
        """Check the arguments, and give the two columns of contacts."""
        check_choice("method", self.method, ("mle", "wls"))
        if self.prevalence is None or (is_number(self.prevalence) and self.prevalence == 0):
            raise ValueError(
                f"prevalence must be in (0, 1], or a prior; got {self.prevalence!r}. It is the "
                "share of vaccinated contacts who would be infected: 1 if they are confirmed cases."
            )
        check_prior(self.prevalence, "prevalence")
        check_flag("background", self.background)
        arguments = ("sick_contacts", "vaccinated_contacts")
        named = {column_name(getattr(self, name), name): name for name in arguments}
        if len(named) < 2:
            raise ValueError("sick_contacts and vaccinated_contacts must be different columns.")
        return named
