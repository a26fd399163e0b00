"""The files of statistical packages, which store each column with its type."""

import io
import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.data.files._column import FileColumn
from vekit.data.files._doubts import check_column, check_strays
from vekit.data.files._grid import RawCells
from vekit.data.files._numbers import whole_if_possible
from vekit.data.files._values import Requests
from vekit.data.files.formats._source import Refusal, reading, require
from vekit.study.tables._columns import plain

_READSTAT = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
PACKAGES = ("Parquet", "RDS", "RData", *_READSTAT)
_OF_SAS_ITSELF = re.compile(
    r"\$?(BEST\w*?|CHAR|COMMAX?|DOLLARX?|PERCENTN?|UPCASE|VARYING|NUMX|[DEFZ])?\d*\.?\d*"
)
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}

SAS_FORMATS = Code(
    "sas_formats",
    meaning="Some columns hold codes in place of their labels, which SAS keeps in a separate "
    "catalogue. A numeric code would be fitted as a measurement.",
    rule="A column of numbers or text in a SAS file has a format that is not one of SAS's usual "
    "built-in ones.",
    action="Recode the columns, or apply the catalogue with `pyreadstat.read_sas7bdat(path, "
    "catalog_file=...)`.",
)


@dataclass(frozen=True)
class Stored:
    """A column, with any `labels` of its values."""

    values: Any
    labels: Mapping[Any, str] = field(default_factory=dict)


def stored_columns(content: bytes, form: str, encoding: str | None) -> dict[Hashable, Stored]:
    with reading(form):
        if form == "Parquet":
            return _parquet(content)
        if form in _READSTAT:
            return _readstat(content, form, encoding)
        return _r(content, form, encoding)


def as_table(columns: dict[Hashable, Stored], requests: Requests) -> pd.DataFrame:
    """With the types and gaps that the same table would have as CSV, but text stays text."""
    return pd.DataFrame({name: _tidied(name, each, requests) for name, each in columns.items()})


def _tidied(name: Hashable, stored: Stored, requests: Requests) -> pd.Series:
    column = pd.Series(stored.values).reset_index(drop=True)
    column = column if column.dtype.kind == "m" else plain(column)
    rows, words = np.arange(1, len(column) + 1), requests.words(name)
    codes = [*requests.numbers(name), *(k for k, label in stored.labels.items() if label in words)]
    if column.dtype.kind == "M":
        codes = list(pd.to_datetime([w for w in words if re.match(r"\d{4}-", w)], errors="coerce"))
        column = column.dt.as_unit("us")
    elif column.dtype.kind == "O":
        codes += words
    if codes and column.dtype.kind != "b":
        column = column.mask(column.isin(codes))
    if column.dtype == "category" and name not in requests.text:
        return column.cat.remove_categories(
            [code for code in codes if code in column.cat.categories]
        )
    if column.dtype.kind == "f":
        column = pd.Series(whole_if_possible(column.to_numpy(float)))
    elif column.dtype.kind in "iu" and column.dtype != np.uint64:
        column = column.astype(np.int64)
    labelled = bool(stored.labels) and column.isin(list(stored.labels)).any()
    if labelled or name in requests.text or pd.api.types.infer_dtype(column) == "string":
        cells = RawCells.of(column.to_numpy(object))
        text = [stored.labels.get(value) or _text(value) for value in cells.values]
        found = FileColumn.of(name, RawCells(cells.codes, np.array(text, object)), rows)
        if name not in requests.text:
            check_strays(found)
        return found.as_text()
    check_column(name, column, rows, name in requests.uncoded)
    return column.where(column.notna(), np.nan) if column.dtype == object else column


def _text(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _parquet(content: bytes) -> dict[Hashable, Stored]:
    parquet = require("pyarrow.parquet", "Parquet", "formats")
    frame = parquet.ParquetFile(io.BytesIO(content)).read(use_pandas_metadata=True).to_pandas()
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index()
    return {name: Stored(column) for name, column in frame.items()}


def _readstat(content: bytes, form: str, encoding: str | None) -> dict[Hashable, Stored]:
    """Its defaults make missing of SPSS's declared codes, and of the .a to .z of Stata and SAS."""
    read = getattr(require("pyreadstat", form, "formats"), _READSTAT[form])
    frame, about = read(io.BytesIO(content), **({"encoding": encoding} if encoding else {}))
    if form.startswith("SAS"):
        _check_catalogue(frame, about.original_variable_types)
    labels = about.variable_value_labels
    return {name: Stored(column, labels.get(name, {})) for name, column in frame.items()}


def _check_catalogue(frame: pd.DataFrame, formats: Mapping[str, str | None]) -> None:
    coded = [
        name
        for name, form in formats.items()
        if not _OF_SAS_ITSELF.fullmatch((form or "").upper())
        and pd.api.types.infer_dtype(frame[name]) in ("floating", "string")
    ]
    if coded:
        warn(
            SAS_FORMATS,
            f"The columns {first_few(coded)} have SAS formats such as {formats[coded[0]]!r}, whose "
            "labels are not in this file, so they hold the codes. Recode them, or apply the "
            "catalogue with pyreadstat.read_sas7bdat(path, catalog_file=...).",
        )


class _DataFrame(dict[Hashable, Stored]):
    """Tells R's data frames from its lists."""


def _r(content: bytes, form: str, encoding: str | None) -> dict[Hashable, Stored]:
    """rdata knows factors. Left alone, it gives dates and labelled values as bare numbers."""
    rdata = require("rdata", form, "formats")
    classes = rdata.conversion.DEFAULT_CLASS_MAP | {
        "data.frame": _r_frame,
        "Date": lambda values, _: _r_seconds(values, 86400) + np.datetime64(0, "us"),
        "POSIXct": _r_times,
        "difftime": lambda values, about: _r_seconds(values, _SECONDS[about["units"][0]]),
        "haven_labelled": _r_labelled,
        "integer64": _r_long_integers,
    }
    parsed = rdata.parser.parse_data(content, extension=".rds" if form == "RDS" else ".rda")
    with warnings.catch_warnings():
        # Of classes such as a tibble's, which only add to one that is known.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        found = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = found.values() if form == "RData" else [found]
    if len(frames := [each for each in objects if isinstance(each, _DataFrame)]) != 1:
        raise Refusal(
            f"The R file holds {len(frames)} data frames. Save one with saveRDS(as.data.frame(x))."
        )
    return frames[0]


def _r_frame(columns: Mapping[str, Any], about: Mapping[str, Any]) -> _DataFrame:
    frame = _DataFrame()
    if (labels := np.asarray(about["row.names"])).dtype.kind in "UO":
        frame["Unnamed: 0"] = Stored(labels)
    for name, values in columns.items():
        stored = values if isinstance(values, Stored) else Stored(values)
        if isinstance(stored.values, dict) or np.ndim(np.asarray(stored.values, object)) != 1:
            raise Refusal(f"The R column {str(name)!r} is a list or a matrix. Flatten it in R.")
        frame[str(name)] = stored
    return frame


def _r_seconds(values: Any, unit: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
        seconds = pd.Series(values).to_numpy(float) * unit
        return np.round(np.where(np.isfinite(seconds), seconds, np.nan) * 1e6).astype("m8[us]")


def _r_times(values: Any, about: Mapping[str, Any]) -> pd.Series:
    moments = pd.Series(_r_seconds(values, 1) + np.datetime64(0, "us")).dt.tz_localize("UTC")
    return moments.dt.tz_convert(str(next(iter(about.get("tzone", [])), "")) or "UTC")


def _r_labelled(values: Any, about: Mapping[str, Any]) -> Stored:
    column, named = pd.Series(values), about.get("labels")
    missing = column.isin(np.asarray(about.get("na_values", [])))
    if "na_range" in about:
        missing |= column.between(*about["na_range"])
    if named is None:
        return Stored(column.mask(missing))
    labels = zip(named.to_numpy().tolist(), map(str, named[named.dims[0]].to_numpy()), strict=True)
    return Stored(column.mask(missing), dict(labels))


def _r_long_integers(values: Any, about: Mapping[str, Any]) -> Any:
    whole = np.asarray(values, float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
