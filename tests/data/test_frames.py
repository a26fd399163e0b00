"""`tabulate`, other libraries' frames, and dtypes."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from tests.helpers import quietly, triple, warns
from vekit import TestNegativeVE
from vekit.data import tabulate

duckdb, pl = pytest.importorskip("duckdb"), pytest.importorskip("polars")

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "vaccinated": RNG.choice(["yes", "no"], 3000),
        "age": RNG.choice([20.0, 50.0, 80.0, np.nan], 3000),
        "site": RNG.choice(["a", "b"], 3000),
        "result": RNG.choice(["Positive", "negative ", "NEGATIVE", None], 3000),
    }
)


def check_counts(frame):
    with warns("missing_values", f" {PEOPLE['result'].isna().sum()} rows"):
        X, y = tabulate(frame, by=["vaccinated", "age"], outcome="result")
    known = PEOPLE.dropna(subset="result").fillna({"age": 0})
    expected = pd.crosstab([known["vaccinated"], known["age"]], known["result"] != "Positive")
    assert y.to_numpy().tolist() == expected.to_numpy().tolist()
    assert X.fillna({"age": 0}).to_numpy().tolist() == list(map(list, expected.index))


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f,
        lambda f: f.astype({"vaccinated": "category"}),
        pl.from_pandas,
        lambda f: pl.from_pandas(f).lazy(),
        pa.table,
        duckdb.from_df,
    ],
)
def test_tabulate_on_each_engine(convert):
    check_counts(convert(PEOPLE))


@pytest.mark.slow
def test_tabulate_on_a_dask_cluster_over_parquet(tmp_path):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    for part in range(4):
        PEOPLE[part::4].to_parquet(tmp_path / f"{part}.parquet", index=False)
    cluster = LocalCluster(
        host="127.0.0.1", n_workers=1, threads_per_worker=2, dashboard_address=None
    )
    with cluster, Client(cluster):
        check_counts(dd.read_parquet(tmp_path))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PEOPLE, "sex", "result"), "'sex' are missing"),
        ((PEOPLE, "age", "site"), "cannot be read"),
        (([1], "a", "b"), "data frame"),
    ],
)
def test_tabulate_refuses(arguments, message):
    with pytest.raises(ValueError, match=message):
        tabulate(*arguments)


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f.astype(object),
        lambda f: f.astype(dict.fromkeys(["vaccinated", "site", "result"], "category")),
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.assign(vaccinated=(f["vaccinated"] == "yes").astype("boolean")),
        pl.from_pandas,
        lambda f: pl.from_pandas(f).with_columns(pl.col("site", "vaccinated").cast(pl.Categorical)),
    ],
)
def test_dtypes_and_polars(convert):
    def fit(frame):
        with quietly():
            model = TestNegativeVE(covariates="age + site").fit(frame, frame["result"])
            return triple(model), model.predict_proba(frame)

    for found, expected in zip(fit(convert(PEOPLE)), fit(PEOPLE), strict=True):
        assert_allclose(found, expected)


def test_a_lazy_frame_is_pointed_to_tabulate():
    with pytest.raises(ValueError, match="tabulate"):
        TestNegativeVE().fit(pl.from_pandas(PEOPLE).lazy(), PEOPLE["result"])


def test_long_line_lists_collapse_in_chunks(monkeypatch):
    with quietly():
        expected = TestNegativeVE(covariates="age + site").fit(PEOPLE, PEOPLE["result"])
        monkeypatch.setattr("vekit.study._sample._CHUNK", 128)
        found = TestNegativeVE(covariates="age + site").fit(PEOPLE, PEOPLE["result"])
    assert str(found.summary()) == str(expected.summary())
