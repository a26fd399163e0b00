"""Reading a patsy formula without evaluating it."""

import ast
import re
from functools import lru_cache
from typing import Any

import numpy as np

from vekit._messages import first_few

_NOT_COLUMNS = {"np", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
# Besides patsy's functions and NumPy's ufuncs, these treat each row by itself.
_ROW_BY_ROW = {"abs", "around", "astype", "between", "clip", "digitize", "isin", "round", "where"}


def formula_columns(formula: object) -> tuple[str, ...]:
    """The columns that a formula reads."""
    if formula is None:
        return ()
    if not isinstance(formula, str):
        raise ValueError(
            f"covariates must be a formula such as 'age + C(week)'; got {formula!r}. Join "
            "column names with '+'."
        )
    return _columns(formula)


@lru_cache(maxsize=64)
def _columns(formula: str) -> tuple[str, ...]:
    codes = [factor.code for term in parse(formula) for factor in term.factors]
    return tuple(dict.fromkeys(name for code in codes for name in names_in(code)))


@lru_cache(maxsize=64)
def undeclared_columns(formula: str | None) -> tuple[str, ...]:
    """The columns that a formula reads outside C() and comparisons, which declare categories."""
    if not formula:
        return ()
    codes = [factor.code for term in parse(formula) for factor in term.factors]
    kept = [code for code in codes if not re.search(r"^C\(|[=!]=|\.isin\(", code)]
    return tuple(dict.fromkeys(name for code in kept for name in names_in(code)))


def parse(formula: str) -> list[Any]:
    """patsy's terms, without the intercept.

    Every group has a baseline of its own, so the model is the same with or without "- 1".
    """
    import patsy

    try:
        parsed = patsy.ModelDesc.from_formula(formula)
    except (patsy.PatsyError, SyntaxError) as error:
        raise ValueError(f"covariates={formula!r} is not a valid formula: {error}") from None
    if parsed.lhs_termlist:
        raise ValueError(f"covariates={formula!r} names an outcome. Give only what follows '~'.")
    return [term for term in parsed.rhs_termlist if term.factors]


def names_in(code: str) -> tuple[str, ...]:
    """The columns that one expression reads."""
    nodes = _nodes(code)
    invoked = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in invoked]
    quoted = [
        str(call.args[0].value)
        for call in invoked
        if getattr(call.func, "id", None) == "Q" and isinstance(call.args[0], ast.Constant)
    ]
    bare = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    return tuple(dict.fromkeys(quoted + [name for name in bare if name not in _NOT_COLUMNS]))


def is_row_by_row(code: str) -> bool:
    """Whether an expression surely gives a row the same value whatever the other rows are."""
    return all(map(_keeps_to_its_row, _nodes(code)))


def unusual_functions(code: str) -> str:
    """Words for the parts of an expression that may look at other rows."""
    parts = [getattr(node, "func", node) for node in _nodes(code) if not _keeps_to_its_row(node)]
    return first_few(dict.fromkeys(map(ast.unparse, parts)))


def _keeps_to_its_row(node: ast.AST) -> bool:
    import patsy.builtins

    if isinstance(node, ast.Attribute):
        in_numpy = getattr(node.value, "id", None) == "np"
        member = getattr(np, node.attr, None) if in_numpy else None
        return node.attr in _ROW_BY_ROW or isinstance(member, np.ufunc | float)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id in (*_ROW_BY_ROW, *patsy.builtins.__all__)
    return not isinstance(node, ast.Subscript | ast.comprehension | ast.MatMult)


def calls(code: str) -> set[str]:
    """The bare names that an expression calls, and those of the keywords that it passes."""
    nodes = _nodes(code)
    keywords = {node.arg for node in nodes if isinstance(node, ast.keyword) and node.arg}
    return keywords | {getattr(node.func, "id", "") for node in nodes if isinstance(node, ast.Call)}


def _nodes(code: str) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        raise ValueError(
            f"covariates cannot read {code!r}. Quote a name with spaces: Q('{code}')."
        ) from None
