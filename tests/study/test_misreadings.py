"""Tables whose names, totals or codes say that a fit would misread them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, cross_val_predict

from tests.helpers import codes, quietly, warns
from vekit import ConditionalBinomialEfficacy, MisclassifiedVE, ScreeningMethodVE, TestNegativeVE
from vekit.data import tabulate

ARMS = pd.DataFrame({"vaccinated": [1, 0]})
COUNTS = np.array([[10, 90], [50, 50]])


@pytest.mark.parametrize(
    "names",
    [
        ("positive", "negative"),
        ("cases", "controls"),
        ("Events", "Non-events"),
        ("PCR+", "PCR-"),
        ("vaccinated_cases", "unvaccinated_cases"),
        ("Vaccinated", "Not vaccinated"),
        ("vaxCount", "unvaxCount"),
        ("vaccinés", "non vaccinés"),
        ("geimpft", "ungeimpft"),
        ("yes", "no"),
        ("Y", "N"),
        ("seropositive", "seronegative"),
        ("vax", "novax"),
        ("cas", "témoins"),
    ],
)
def test_counts_in_the_wrong_order_are_refused_by_name(names):
    y = pd.DataFrame(COUNTS, columns=names)
    assert TestNegativeVE().fit(ARMS, y).ve_ == pytest.approx(8 / 9)
    with pytest.raises(ValueError, match="Swap") as error:
        TestNegativeVE().fit(ARMS, y.iloc[:, ::-1])
    assert f"{names[1]!r} before {names[0]!r}" in str(error.value)


@pytest.mark.parametrize(
    "names",
    [
        ("no_cases", "no_controls"),
        ("No. ill", "well"),
        ("n_pos", "n_neg"),
        ("non_survivors", "survivors"),
        ("ill", "n_other"),
        (0, 1),
    ],
)
def test_names_that_do_not_say_so_pass(names):
    assert TestNegativeVE().fit(ARMS, pd.DataFrame(COUNTS, columns=names)).ve_ == pytest.approx(
        8 / 9
    )


@pytest.mark.parametrize(
    "names", [("unvaccinated", "boosted"), ("controls", "influenza"), ("not vaccinated", "2 doses")]
)
def test_a_first_count_named_for_the_non_events_warns(names):
    with warns("column_order"):
        TestNegativeVE().fit(ARMS, pd.DataFrame(COUNTS, columns=names))


def test_other_reversed_pairs():
    table = pd.crosstab(
        pd.Series([0, 0, 1, 1], name="vaccinated"), pd.Series([0, 1, 0, 1], name="y")
    )
    with pytest.raises(ValueError, match=r"Pass y\[\[1, 0\]\]"):
        TestNegativeVE().fit(ARMS, table)
    X = pd.DataFrame({"pop_unvax": [4e5], "pop_vax": [6e5]})
    with pytest.raises(ValueError, match="coverage has 'pop_unvax' before 'pop_vax'"):
        ScreeningMethodVE(coverage=("pop_unvax", "pop_vax")).fit(X, [[5, 20]])
    y = pd.DataFrame({"positive": [10, 50], "tested": 100})
    with warns("total_as_count", "'tested'"):
        TestNegativeVE().fit(ARMS, y)
    with pytest.raises(ValueError, match="total 'tested' before 'positive'"):
        TestNegativeVE().fit(ARMS, y.iloc[:, ::-1])


def with_totals(label):
    X = pd.DataFrame({"site": np.repeat(["a", "b", label], 2), "vaccinated": [1, 0] * 3})
    return X, np.vstack([COUNTS, 2 * COUNTS, 3 * COUNTS])


@pytest.mark.parametrize(
    "estimator", [TestNegativeVE, MisclassifiedVE, ConditionalBinomialEfficacy]
)
@pytest.mark.parametrize("label", ["Total", "all_sites", "Switzerland"])
def test_pooling_a_total_with_its_parts_warns(estimator, label):
    with warns("total_rows", rf"'{label}' in 'site' \(4, 5\)"):
        estimator().fit(*with_totals(label))
    assert len(estimator(by="site").fit(*with_totals(label)).ve_) == 3


def test_totals_among_weights_and_covariates():
    X, y = with_totals("Total")
    with warns("total_rows"):
        TestNegativeVE(covariates="site").fit(X.loc[X.index.repeat(2)], [1, 0] * 6, y.ravel())
    assert TestNegativeVE().fit(X[4:], y[4:]).ve_ == pytest.approx(8 / 9)
    small = X.replace({"Total": "c", "a": "all"}), np.vstack([COUNTS, 2 * COUNTS, 4 * COUNTS])
    assert TestNegativeVE().fit(*small).ve_ == pytest.approx(8 / 9)


def people(code):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"vaccinated": rng.integers(0, 2, 3000), "age": rng.integers(18, 90, 3000)})
    age = X["age"].astype(str if isinstance(code, str) else int)
    return X.assign(age=age.mask(X.index == 7, code)), rng.integers(0, 2, 3000)


def test_words_that_make_a_factor_of_numbers_are_named():
    with warns("numbers_as_factor", r"'age'.* '\.'.* rows 7\."):
        TestNegativeVE(covariates="age").fit(*people("."))
    with pytest.raises(ValueError, match=r"because of 'n\.k\.'"):
        TestNegativeVE(covariates="cr(age, df=3)").fit(*people("n.k."))
    with quietly():
        assert "numbers_as_factor" not in codes(
            TestNegativeVE(covariates="C(age)").fit(*people("."))
        )


@pytest.mark.parametrize("code", [999, -99])
def test_a_code_among_measurements_is_named(code):
    with warns("missing_value_code", f"'age' has {code},.* rows 7,"):
        TestNegativeVE(covariates="age").fit(*people(code))


def test_people_dropped_are_counted_however_they_came():
    X, y = people(30)
    X = X.assign(age=X["age"].where(X["age"] < 80), y=y)
    lost = X["age"].isna().sum()
    cells, counts = tabulate(X, ["vaccinated", "age"], "y")
    for arguments in ((cells, counts), (X[:], y, np.ones(len(X)))):
        with warns("missing_values", f" {lost} people.*'age'"):
            TestNegativeVE(covariates="age").fit(*arguments)
    with warns("missing_values", "1 row .* in y"):
        TestNegativeVE().fit(pd.DataFrame({"vaccinated": [1, 0, 0]}), [*COUNTS, [np.nan, 4]])
    with quietly():
        model = ScreeningMethodVE().fit(pd.DataFrame({"coverage": [0.5, 0]}), [[5, 9], [0, 31]])
    assert "(31 people)" in str(model.summary())


def test_cross_validated_probabilities():
    X, y = people(30)
    found = cross_val_predict(TestNegativeVE(), X, y, cv=KFold(2), method="predict_proba")
    shares = pd.Series(y[1500:]).groupby(X["vaccinated"].to_numpy()[1500:]).mean()
    assert_allclose(found[:1500, 1], shares[X["vaccinated"][:1500]], atol=1e-8)
    with quietly(), pytest.raises(AttributeError, match="replace the counts by their ranks"):
        cross_val_predict(TestNegativeVE(), *with_totals("c"), cv=3, method="predict_proba")
