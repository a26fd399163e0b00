"""The studies that tests/reference/sets/survival.R simulated, with its results."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import stored
from vekit.data import follow_up

DAY_ZERO = pd.Timestamp("2021-01-01")


def from_r(name):
    results = stored("sets/results.csv")
    return results[results["name"] == name].set_index("term")[["coef", "se"]]


def log_ratios(model):
    """With their standard errors, from Wald limits."""
    ratio, high, low = np.log1p(-model.estimates_.to_numpy().T)
    return np.column_stack([ratio, (high - low) / (2 * 1.959963984540054)])


def coefficients(model):
    """In R's order: the levels, then the covariates by name."""
    return np.vstack([log_ratios(model), model.coefficients_.sort_index()[["coef", "se"]]])


@pytest.fixture
def cohort():
    people = stored("sets/people.csv")
    for name in ("entry", "dose1", "dose2", "onset", "left"):
        people[name] = DAY_ZERO + pd.to_timedelta(people[name], "D")
    end = DAY_ZERO + pd.Timedelta(days=90)
    X, y = follow_up(
        people,
        start="entry",
        end=end,
        event="onset",
        censor="left",
        doses=["dose1", "dose2"],
        bands=(0,),
    )
    return X.assign(vaccinated=X["status"] != "unvaccinated"), y


@pytest.fixture
def matched():
    sets = stored("sets/sets.csv")
    return sets.assign(vaccinated=sets["dose"] > 0), sets["case"]
