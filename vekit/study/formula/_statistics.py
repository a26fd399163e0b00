"""Statistics in a formula, such as a median, are those of the people at `fit`.

Each is worked out once and stands as a constant from then on, so that every expression gives a row
the same value whatever the other rows are.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vekit.study.formula._patsy import environment
from vekit.study.formula._syntax import is_row_by_row, names_in, unusual_functions
from vekit.study.tables._coded import Table
from vekit.study.tables._groups import unwrapped

# More people than this, or fractions of people, are represented by an even sample of this size.
_MOST_PEOPLE = 1 << 22
_SAMPLED = 1 << 20

Data = dict[str, Any]


@dataclass(frozen=True)
class People:
    """Distinct `rows`, each of which stands for as many people as `count` gives."""

    rows: dict[str, pd.Series]
    count: Callable[[], np.ndarray]

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.count()

    @property
    def exact(self) -> bool:
        """Whether the counts are whole, and few enough to give each person a row."""
        weights = self._weights
        return weights.sum() <= max(_MOST_PEOPLE, 2 * len(weights)) and not (weights % 1).any()

    @cached_property
    def expanded(self) -> Data:
        """A row for each person, or unless `exact`, for each of a systematic sample of them."""
        copies = self._weights
        if not self.exact:
            ends = np.round(np.cumsum(copies) / copies.sum() * max(_SAMPLED, 2 * len(copies)))
            copies = np.maximum(np.diff(ends, prepend=0), 1)
        return _repeated(self.rows, copies.astype(np.intp))


def _repeated(data: Data, copies: Any) -> Data:
    return {k: pd.Series(unwrapped(v).repeat(copies), dtype=v.dtype) for k, v in data.items()}


def freeze_statistics(code: str, people: People) -> tuple[str, Data]:
    """The expression with a name in place of each statistic, and the values of those names."""
    if is_row_by_row(code):
        return code, {}
    freezer = _Freezer(people)
    return ast.unparse(freezer.visit(ast.parse(code, mode="eval"))), freezer.constants


class _Freezer(ast.NodeTransformer):
    """Replaces each call that reduces the rows to a statistic by a name in `constants`."""

    def __init__(self, people: People) -> None:
        self.people = people
        self.constants: Data = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        original = ast.unparse(node)
        code = ast.unparse(self.generic_visit(node))
        if is_row_by_row(code) or not set(names_in(code)) & set(self.people.rows):
            return node
        # With every row twice, not even a list of the distinct values is as long as the rows.
        twice = _repeated(self.people.rows, 2)
        probe = self._value(code, twice)
        if not _is_plain(probe) or np.shape(probe)[:1] == next(iter(twice.values())).shape:
            return node
        value = self._value(code, self.people.expanded)
        if not (
            self.people.exact
            or _alike(value, self._value(code, _repeated(self.people.expanded, 2)), 1e-3)
        ):
            raise ValueError(
                f"{original} cannot be worked out for so many people, or for fractions of them. "
                "Write its value in the formula"
            )
        name = f"_statistic{len(self.constants)}"
        self.constants[name] = value
        return ast.Name(name, ast.Load())

    def _value(self, code: str, data: Data) -> Any:
        try:
            return environment().eval(code, inner_namespace=data | self.constants)
        except Exception as error:  # the user's own code may raise anything
            raise ValueError(f"{code} raises {type(error).__name__}: {error}") from None


def _is_plain(value: Any) -> bool:
    """Unlike a group-by or a rolling window, which still holds the rows."""
    containers = np.ndarray, pd.Series, pd.api.extensions.ExtensionArray, list, tuple, set
    return np.isscalar(value) or isinstance(value, containers)


def _alike(first: Any, second: Any, tolerance: float = 1e-9) -> bool:
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape:
        return False
    if {first.dtype.kind, second.dtype.kind} <= set("if"):
        return np.allclose(first, second, tolerance, 1e-12, equal_nan=True)
    return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())


def refuse_dependence(name: str, rows: Table, value: Callable[[Table], Any]) -> None:
    """Refuse an expression whose `value` for some of the rows depends on which others it sees."""
    size = len(rows)
    whole = np.asarray(value(rows))
    reversed_with_repeats = np.append(np.arange(size)[::-2], [size - 1] * 2)
    first_half = np.arange(size // 2 + 1)
    for part in (reversed_with_repeats, first_half):
        if whole.shape[:1] != (size,) or not _alike(value(rows.take(part)), whole[part]):
            raise ValueError(
                f"The covariate {name!r} gives each row a value that depends on the other rows or "
                f"their order, through {unusual_functions(name)}, so it cannot be applied to new "
                "rows. Work it out as a column of X first."
            )
