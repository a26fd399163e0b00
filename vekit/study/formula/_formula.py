"""The variables of a patsy formula, each evaluated once for each distinct value of its columns.

patsy parses the formula and evaluates each expression. It is never asked for the design matrix,
which would take rows times levels of memory.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from vekit._findings import Caution, Code, Finding
from vekit._messages import first_few
from vekit.study._levels import most_levels, unseen_error
from vekit.study.formula._patsy import HoldsPatsy, environment, explained
from vekit.study.formula._statistics import People, freeze_statistics, refuse_dependence
from vekit.study.formula._syntax import calls, formula_columns, is_row_by_row, names_in, parse
from vekit.study.tables._coded import Table
from vekit.study.tables._columns import located, plain, select
from vekit.study.tables._groups import group_rows, unwrapped

MAX_LEVELS = 100_000
_FEWEST_IDS = 1000  # fewer whole numbers than this may all differ by chance
_PIECE = 1 << 16  # values given to patsy at once: its splines hold several copies of a basis
# These transforms learn a mean or a quantile. The others need only the distinct values.
_WEIGHTED = {"bs", "center", "constraints", "scale", "standardize"}
_SAMPLE = 16  # rows that are enough to tell numbers from categories

EXTRAPOLATION = Code(
    "extrapolation",
    meaning="A prediction lies outside the range of the data, where a spline's shape is an "
    "assumption. It may be far from the truth, whatever its interval says.",
    rule="In `predict`, `predict_proba` or `conf_int`, a column under `bs()` or `cr()` is "
    "outside the range that `fit` saw, or the time of a VE curve is outside the range fitted for "
    "its stratum and exposure level.",
    action="Predict only within the fitted range, or report those rows as extrapolated.",
)


@dataclass(frozen=True)
class Variable:
    """One expression, such as ``cr(age, df=4)``, with the `state` of its transforms.

    In patsy's `factor`, its statistics are replaced by the names of `constants`. It is `width`
    columns of numbers, or else has `levels` and perhaps a patsy `contrast`.
    """

    name: str
    columns: tuple[str, ...]
    factor: Any
    constants: dict[str, Any]
    state: dict[str, Any]
    width: int = 0
    levels: tuple[Any, ...] | None = None
    contrast: Any = None


@dataclass(frozen=True)
class Formula(HoldsPatsy):
    """A formula with the levels and transforms learned from the people. It keeps no rows.

    Dates count as days from the earliest of the `origins` in their expression, so that they can
    be compared. Ordered categories keep their `orders`. Columns under a spline have `ranges`.
    """

    text: str
    origins: dict[str, Any]
    variables: dict[str, Variable]
    ranges: dict[str, tuple[Any, Any]]
    orders: dict[str, pd.CategoricalDtype]

    @classmethod
    def learn(cls, text: str, table: Table, people: np.ndarray) -> Self:
        """`people` has shape (rows,), and says how many each row of the `table` stands for."""
        table = table.only(formula_columns(text))
        dated = [name for name, column in table.columns.items() if column.values.dtype.kind == "M"]
        dtypes = {str(name): column.values.dtype for name, column in table.columns.items()}
        orders = {k: dtype for k, dtype in dtypes.items() if getattr(dtype, "ordered", False)}
        formula = cls(text, {str(name): table[name].min() for name in dated}, {}, {}, orders)
        for factor in dict.fromkeys(factor for term in parse(text) for factor in term.factors):
            rows, place = _inputs(names_in(factor.code), table)
            variable = formula._learned(factor, rows, partial(np.bincount, place, people))
            formula.variables[variable.name] = formula._typed(variable, rows, people.sum())
            if not calls(factor.code) & {"bs", "cr"}:
                continue
            for name in variable.columns:
                if (column := rows[name]).dtype.kind in "iufM":
                    formula.ranges[name] = column.min(), column.max()
        return formula

    def _learned(self, factor: Any, rows: Table, count: Callable[[], np.ndarray]) -> Variable:
        """With its statistics frozen, and the state of its transforms, such as a spline's knots."""
        from patsy import EvalFactor

        name, columns = factor.name(), names_in(factor.code)
        people = People(self._data(rows, columns), count)
        with explained(self.text):
            code, constants = freeze_statistics(factor.code, people)
            factor = EvalFactor(code)
            variable = Variable(name, columns, factor, constants, state={})
            for number in range(factor.memorize_passes_needed(variable.state, environment())):
                data = people.expanded if calls(code) & _WEIGHTED else people.rows
                factor.memorize_chunk(variable.state, number, data | constants)
                factor.memorize_finish(variable.state, number)
        if not is_row_by_row(code):
            refuse_dependence(name, rows, lambda some: _bare(self._value(variable, some)))
        return variable

    def beyond(self, frame: pd.DataFrame) -> Iterator[Finding]:
        """Warn of values at which a spline is extrapolated, in those columns that are present."""
        for name, (low, high) in self.ranges.items():
            try:
                column = plain(select(frame, {name: "covariates"})[name])
            except ValueError:  # VE itself does not need the column
                continue
            if column.dtype.kind not in ("M" if name in self.origins else "iuf"):
                continue
            if outside := ((column < low) | (column > high)).sum():
                yield Caution(
                    EXTRAPOLATION,
                    f"{outside:,} rows have values of {name!r} outside the range that was fitted, "
                    f"{low} to {high}. There bs() stays level and cr() goes straight on, and the "
                    "data say nothing of either.",
                )

    def numbers(self, variable: Variable, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """A numeric variable's values, (distinct rows, width), and each row's place in them."""
        rows, place = _inputs(variable.columns, table)
        values = np.empty((len(rows), variable.width))
        for start in range(0, len(rows), _PIECE):
            part = rows.take(np.arange(start, min(start + _PIECE, len(rows))))
            evaluated = self._value(variable, part)
            with explained(self.text):
                values[start : start + _PIECE] = np.asarray(evaluated, float).reshape(len(part), -1)
        if (wrong := ~np.all(np.isfinite(values), axis=1)).any():
            raise ValueError(
                f"The covariate {variable.name!r} is infinite or undefined in rows "
                f"{first_few(table.index[wrong[place]])}. Correct the values or the formula."
            )
        return values, place

    def codes(self, variable: Variable, table: Table) -> tuple[np.ndarray, list[Any]]:
        """Each row's level of a categorical variable, or -1, and the labels that have none."""
        rows, place = _inputs(variable.columns, table)
        codes, labels = _categories(self._value(variable, rows))
        positions = {_key(level): position for position, level in enumerate(variable.levels or ())}
        level = np.array([positions.get(_key(label), -1) for label in labels], np.int32)
        return level[codes].take(place), labels[level < 0].tolist()

    def known_codes(self, variable: Variable, table: Table) -> np.ndarray:
        """As `codes`, but a label that `fit` did not see is an error."""
        level, unseen = self.codes(variable, table)
        if unseen:
            raise unseen_error(f"{first_few(unseen)} in the covariate {variable.name!r}")
        return level

    def unseen(self, table: Table) -> tuple[np.ndarray, str]:
        """The rows with a level that `fit` did not see, and words that name the levels."""
        rows, words = np.zeros(len(table), bool), []
        for variable in self.variables.values():
            if variable.levels is not None:
                codes, labels = self.codes(variable, table)
                if labels:
                    rows |= codes < 0
                    words.append(f"{first_few(labels)} in the covariate {variable.name!r}")
        return rows, " and ".join(words)

    def _typed(self, variable: Variable, rows: Table, people: float) -> Variable:
        """With its width or its levels, as patsy would find them."""
        from patsy import NAAction
        from patsy.builtins import C
        from patsy.categorical import CategoricalSniffer, categorical_to_int, guess_categorical

        value = self._value(variable, rows.take(np.arange(min(len(rows), _SAMPLE))))
        if not guess_categorical(value):
            if np.asarray(value).dtype.kind in "iu" and len(rows) >= max(people, _FEWEST_IDS):
                _refuse_serial_numbers(variable, np.asarray(self._value(variable, rows)))
            return replace(variable, width=int(np.prod(np.shape(value)[1:])))
        value = self._value(variable, rows)
        with explained(self.text):
            labels = _categories(value)[1]
        _refuse_many_levels(variable, len(labels), people)
        with explained(self.text):
            # Missing values were dropped before, so patsy must take none for missing.
            keep = NAAction(NA_types=[])
            sniffer = CategoricalSniffer(keep)
            sniffer.sniff(
                C(labels, getattr(value, "contrast", None), getattr(value, "levels", None))
            )
            levels, contrast = sniffer.levels_contrast()
            categorical_to_int(labels.dropna(), levels, keep)  # a label may not be in levels=
        return replace(variable, levels=levels, contrast=contrast)

    def _value(self, variable: Variable, rows: Table) -> Any:
        data = self._data(rows, variable.columns) | variable.constants
        with explained(self.text):
            return variable.factor.eval(variable.state, data)

    def _data(self, rows: Table, columns: tuple[str, ...]) -> dict[str, pd.Series]:
        """The columns as patsy is given them: dates as days, and categories in their order."""
        origin = min((self.origins[k] for k in columns if k in self.origins), default=None)
        data = {}
        for name in columns:
            values = rows.array(name)
            column = pd.Series(values, dtype=values.dtype, copy=False)
            if name in self.origins:
                if column.dtype.kind != "M":
                    raise ValueError(f"The covariate {name!r} held dates in fit. Pass dates.")
                column = (column - origin) / pd.Timedelta(days=1)
            elif name in self.orders and column.isin(self.orders[name].categories).all():
                column = column.astype(object).astype(self.orders[name])
            elif column.dtype.kind in "iu":
                column = column.astype(np.int64)  # powers of small integers would wrap around
            elif column.dtype.kind == "f" and np.isinf(values).any():
                raise ValueError(
                    f"The covariate {name!r} must be finite, but has "
                    f"{located(rows[name], np.isinf(values))}. Correct or remove those rows."
                )
            elif column.dtype.kind == "O":
                column = column.astype(object)
            data[name] = column
        return data


def _inputs(columns: tuple[str, ...], table: Table) -> tuple[Table, np.ndarray]:
    """The rows at which to evaluate a variable, and each row's place among them."""
    return table.only(columns).distinct(columns)


def _bare(value: Any) -> Any:
    """The data inside the result of patsy's C(), or any other value as it is."""
    return value.data if hasattr(value, "contrast") and hasattr(value, "levels") else value


def _categories(value: Any) -> tuple[np.ndarray, pd.Series]:
    """Each row's code, and the distinct labels to which the codes point."""
    values = _bare(value)
    if np.ndim(values) != 1:
        raise ValueError("a categorical variable must have one value a row")
    values = pd.Series(values)
    # patsy would keep categories that no row has.
    values = unwrapped(values.astype(object) if values.dtype == "category" else values)
    codes, first = group_rows([values], len(values))
    return codes, pd.Series(values.take(first), dtype=values.dtype)


def _key(label: Any) -> Any:
    return None if label != label else label  # NaN is not equal to itself


def _refuse_many_levels(variable: Variable, count: int, people: float) -> None:
    if count > (most := most_levels(people, MAX_LEVELS)):
        raise ValueError(
            f"The covariate {variable.name!r} has {count:,} levels, which looks like an ID "
            f"column or numbers stored as text (the limit here is {most:,}). "
            "Leave it out, group its levels, or convert it to numbers."
        )


def _refuse_serial_numbers(variable: Variable, values: np.ndarray) -> None:
    if values.ndim == 1 and pd.Index(values).is_unique:
        raise ValueError(
            f"The covariate {variable.name!r} is a different whole number for every person, "
            "which looks like an ID column. Leave it out, or convert it to float if it is a "
            "measurement."
        )
