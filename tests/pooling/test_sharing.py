"""`pool` refuses studies that share people, and no others."""

import pickle

import numpy as np
import pandas as pd
import pytest

from tests.helpers import codes, quietly, warns
from vekit import MisclassifiedVE, ScreeningMethodVE, TestNegativeVE, pool


def people(rng, n=600):
    X = pd.DataFrame(
        {
            "vaccinated": rng.random(n) < 0.4,
            "age": rng.integers(0, 4, n),
            "subtype": rng.choice(["H1", "H3"], n),
        }
    )
    return X.assign(y=rng.random(n) < np.where(X["vaccinated"], 0.2, 0.35))


def fits(frames, **settings):
    return [TestNegativeVE(method="wald", **settings).fit(X, X["y"]) for X in frames]


def subtypes(X):
    return [X[~X["y"] | (X["subtype"] == name)] for name in ("H1", "H3")]


def screening(rng, shared, weeks=20):
    unvaccinated = rng.poisson(15, (2, weeks))[[0, 0] if shared else [0, 1]].ravel()
    X = pd.DataFrame({"g": np.repeat([0, 1], weeks), "week": np.tile(range(weeks), 2), "c": 0.7})
    y = np.column_stack([rng.poisson(12, 2 * weeks), unvaccinated])
    return ScreeningMethodVE(coverage="c", by="g", method="wald").fit(X, y)


def tables(rng, sites, size, risk):
    events = rng.binomial(size, [risk / 2, risk] * sites)
    X = pd.DataFrame({"brand": np.arange(2 * sites) // 2, "vaccinated": [1, 0] * sites})
    return MisclassifiedVE(by="brand").fit(X, np.column_stack([events, size - events]))


def with_gaps(X, rng):
    return X[rng.random(len(X)) < 0.9]


def paired(rng, n=600):
    return pd.DataFrame({"vaccinated": np.arange(n) % 2, "y": rng.random(n) < 0.01})


def named(X):
    return X.set_axis([f"P{label:05}" for label in X.index])


def imputed(X, rng):
    guess = rng.random(len(X)) < 0.4
    return X.assign(vaccinated=X["vaccinated"].mask(X.index % 4 == 0, guess))


SHARED = {
    "subtypes": lambda r: fits(subtypes(people(r))),
    "subtypes of a long list": lambda r: fits(subtypes(people(r, 50_000).sort_values("y"))),
    "subtypes as strata": lambda r: fits(
        [pd.concat(X.assign(g=k) for k, X in enumerate(subtypes(people(r))))], by="g"
    )[0],
    "subtypes renumbered": lambda r: fits(
        X.reset_index(drop=True) for X in subtypes(people(r).assign(bmi=r.normal(26, 4, 600)))
    ),
    "brands": lambda r: fits(
        X[~X["vaccinated"] | (X["age"] % 2 == k)] for X in [named(people(r))] for k in (0, 1)
    ),
    "overlapping ages": lambda r: fits(
        X.query(ages) for X in [people(r)] for ages in ("age <= 2", "age >= 2")
    ),
    "imputed exposure": lambda r: fits(imputed(X, r) for X in [people(r)] * 3),
    "screening": lambda r: screening(r, True),
}
SEPARATE = {
    "default index": lambda r: fits(people(r) for _ in range(4)),
    "numbered": lambda r: fits(people(r).reset_index() for _ in range(3)),
    "sorted": lambda r: fits(
        people(r).sort_values(["y", "vaccinated", "age"], ignore_index=True) for _ in range(3)
    ),
    "matched sets": lambda r: fits(people(r).assign(y=np.arange(600) % 3 == 0) for _ in range(3)),
    "pairs with gaps": lambda r: fits(with_gaps(paired(r), r) for _ in range(3)),
    "named pairs with gaps": lambda r: fits(named(with_gaps(paired(r), r)) for _ in range(3)),
    "one list of allocations": lambda r: fits(
        X.assign(y=r.random(600) < 0.2) for X in [people(r)] * 3
    ),
    "disjoint by weight": lambda r: [
        TestNegativeVE().fit(X, X["y"], sample_weight=1.0 * (X["age"] == k))
        for X in [people(r)]
        for k in (0, 1)
    ],
    "disjoint by gaps": lambda r: fits(
        X.assign(vaccinated=(1.0 * X["vaccinated"]).where(X["age"] == k))
        for X in [people(r)]
        for k in (0, 1)
    ),
    "two equal trials": lambda r: tables(r, 2, 1200, 0.04),
    "small tables": lambda r: tables(r, 10, r.integers(20, 30, 20), 0.2),
    "screening": lambda r: screening(r, False),
}


@pytest.mark.parametrize("case", SHARED)
def test_shared_people_are_refused(case):
    with quietly():
        studies = pickle.loads(pickle.dumps(SHARED[case](np.random.default_rng(0))))
    with pytest.raises(ValueError, match="share people"):
        pool(studies)


@pytest.mark.parametrize("case", SEPARATE)
def test_separate_studies_are_pooled(case):
    rng = np.random.default_rng(0)
    with quietly():
        for _ in range(3):
            assert pool(SEPARATE[case](rng), "fixed", "wald").lower < 1


def test_equal_totals_warn_until_chance_cannot_explain_them():
    planned, unplanned = (
        [MisclassifiedVE().fit_counts(arm, (47, size)) for arm in ((9, 900), (20, 750))]
        for size in (1200, 1213)
    )
    with warns("same_controls", "same unvaccinated counts"):
        assert "same_controls" in codes(pool(planned, interval="wald"))
    with pytest.raises(ValueError, match="same unvaccinated counts"):
        pool(unplanned)
    X = pd.DataFrame({"vaccinated": [1, 0]})
    kinds = [TestNegativeVE().fit(X, [[n, 611], [3 * n, 902]]) for n in (20, 31, 45)]
    with pytest.raises(ValueError, match="same counts of non-cases"):
        pool(kinds)


def test_sites_whose_sizes_were_planned_are_not_refused():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.arange(60) // 2, "vaccinated": [1, 0] * 30})
    size = np.tile([82, 41], 30)
    events = rng.binomial(size, np.tile([0.1, 0.3], 30))
    with quietly():
        model = MisclassifiedVE(by="site").fit(X, np.c_[events, size - events])
        assert pool(model).lower < 2 / 3 < pool(model).upper


def test_long_tables_of_counts_on_one_grid_are_not_refused():
    rng = np.random.default_rng(0)
    levels = {"week": range(20), "vaccinated": [0, 1], "age": range(12), "y": [0, 1]}
    X = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    mean = np.where(X["y"] & X["vaccinated"], 10, 20)
    fits = [TestNegativeVE().fit(X, X["y"], rng.poisson(mean)) for _ in range(3)]
    assert pool(fits, "fixed", "wald").ve == pytest.approx(0.5, abs=0.03)


def test_sites_with_one_randomisation_list_and_rare_outcomes_are_not_refused():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"vaccinated": rng.random(20_000) < 0.5})
    fits = [MisclassifiedVE().fit(X, rng.random(len(X)) < 0.002) for _ in range(6)]
    with quietly():
        assert np.isfinite(pool(fits).ve)


@pytest.mark.parametrize("odd", ["arrow dates", "one level", "surrogates"])
def test_columns_and_indexes_of_any_type_can_be_fitted(odd):
    X = pd.DataFrame({"vaccinated": [1, 0] * 50})
    if odd == "arrow dates":
        pytest.importorskip("pyarrow")
        dates = pd.Series(pd.date_range("2021-01-01", periods=100))
        X["seen"] = dates.astype("timestamp[us][pyarrow]")
    elif odd == "one level":
        X.index = pd.MultiIndex.from_arrays([X.index])
    else:
        X["name"] = pd.Series([f"\udce9{k}" for k in range(100)], dtype=object)
    y = np.arange(100) % 5 == 0
    assert TestNegativeVE().fit(X, y).ve_ == pytest.approx(0, abs=1e-8)
