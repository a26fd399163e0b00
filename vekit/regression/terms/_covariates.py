"""A formula's terms as blocks of columns, with patsy's meaning, order and names."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from math import prod
from typing import Any, Self

import numpy as np
from scipy import sparse

from vekit._grouping import add_up
from vekit._messages import first_few
from vekit.numerics.matrix._blocks import Block, indicators, interaction
from vekit.numerics.matrix._design import MAX_WRITTEN
from vekit.study._rows import Cells
from vekit.study.formula._formula import Formula, Variable
from vekit.study.formula._patsy import environment, explained
from vekit.study.formula._syntax import parse
from vekit.study.tables._coded import Table

# Each step of a fit inverts a matrix of these columns, at a cost of their cube.
MAX_COLUMNS = 2000
# A term is orthogonalised if its residual on earlier terms of the same column is below this share
# of its range, unless that residual is mere rounding: below this share of the term's size.
_COLLINEAR, _ROUNDING = 0.01, 2e-14


@dataclass(frozen=True)
class _CodedVariable:
    """A variable's columns in one term, which are named by their `suffixes`.

    A categorical variable has a contrast `matrix`, (levels, columns), or else an indicator for each
    level not `omitted`.
    """

    variable: str
    suffixes: list[str]
    matrix: np.ndarray | None = None
    omitted: int | None = None


@dataclass(frozen=True)
class _Term:
    """The products of its parts' columns, without the first `skipped`.

    `swapped` is a column that has changed places with the reference level. An orthogonalised term
    has a constant `shift` subtracted from it, and multiples of earlier terms: `projection` lists
    each one's number and multiple.
    """

    parts: tuple[_CodedVariable, ...]
    skipped: int = 0
    swapped: int | None = None
    projection: tuple[tuple[int, float], ...] = ()
    shift: float = 0.0

    def names(self) -> list[str]:
        pieces = [[part.variable + suffix for suffix in part.suffixes] for part in self.parts]
        names = [":".join(combination[::-1]) for combination in product(*pieces[::-1])][
            self.skipped :
        ]
        if self.swapped is not None:
            names[self.swapped] = ":".join(part.variable for part in self.parts) + "[reference]"
        return names


@dataclass(frozen=True)
class Covariates:
    """The terms of a formula, without its intercept."""

    formula: Formula
    terms: tuple[_Term, ...]

    @classmethod
    def learn(cls, formula: Formula, table: Table, eliminate: bool) -> tuple[Self, list[Block]]:
        """The covariates, and each term's block for the rows of `table`.

        If solvers may `eliminate` a factor, its levels do not count towards the limit on columns.
        """
        plans = list(_plans(formula))
        _check_size(formula, plans, len(table), eliminate)
        with explained(formula.text):
            coded = [_Term(tuple(_coded(*part) for part in plan)) for plan in plans]
        coded = [term for term in coded if all(part.suffixes for part in term.parts)]
        terms, blocks = list[_Term](), list[Block]()
        for term, block in zip(coded, cls(formula, tuple(coded)).blocks(table), strict=True):
            # A basis such as cr() holds a copy of the intercept.
            numeric = all(formula.variables[part.variable].levels is None for part in term.parts)
            has_intercept = numeric and block.width > 1 and np.allclose(block.values.sum(axis=1), 1)
            related = [
                number for number, other in enumerate(terms) if _same_column(formula, term, other)
            ]
            term = replace(term, skipped=int(has_intercept))
            terms.append(
                _orthogonalised(term, block, {number: blocks[number] for number in related})
            )
            blocks.append(_adjusted(block, terms[-1], blocks))
        return cls(formula, tuple(terms)), blocks

    def names(self) -> list[str]:
        return [name for term in self.terms for name in term.names()]

    def as_written(self) -> tuple[list[str], Any]:
        """The formula's column names, and the square sparse map from our coefficients to theirs."""
        names = [replace(term, swapped=None).names() for term in self.terms]
        starts = np.cumsum([0, *map(len, names)])
        matrix = sparse.eye_array(starts[-1], format="csr")
        for term, start, end in zip(self.terms, starts, starts[1:], strict=False):
            if term.swapped is not None:
                # That column holds the formula's reference level, from which all are measured.
                rows, column = np.arange(start, end), start + term.swapped
                values = -1.0 - (rows == column)
            elif term.projection:
                rows, column = starts[[number for number, _ in term.projection]], start
                values = -np.array([multiple for _, multiple in term.projection])
            else:
                continue
            entries = rows, np.full(len(rows), column)
            matrix = matrix + matrix @ sparse.csr_array((values, entries), matrix.shape)
        return [name for term_names in names for name in term_names], matrix

    def widest(self) -> str:
        """The name of the term with most columns."""
        term = max(self.terms, key=lambda term: prod(len(part.suffixes) for part in term.parts))
        return ":".join(part.variable for part in term.parts)

    def blocks(self, table: Table) -> list[Block]:
        """Each term's columns, for the rows of `table`."""
        by_term = [[self._block(part, table) for part in term.parts] for term in self.terms]
        blocks: list[Block] = []
        for parts, term in zip(by_term, self.terms, strict=True):
            blocks.append(_adjusted(reduce(interaction, parts), term, blocks))
        return blocks

    def rebased(self, number: int, block: Block, cells: Cells) -> tuple[Self, Block]:
        """With the factor that is term `number` measured from its best-informed level.

        An eliminated factor is not centred, so the groups' coefficients describe its reference
        level. If that had no cases they would run to an edge, and take every digit of VE along.
        """
        outcomes = add_up(block.levels(), [cells.events, cells.non_events], block.width + 1)
        best = int(outcomes.min(axis=0).argmax())
        if best == block.width:
            return self, block
        terms = list(self.terms)
        terms[number] = replace(terms[number], swapped=best)
        return replace(self, terms=tuple(terms)), _adjusted(block, terms[number], [])

    def _block(self, part: _CodedVariable, table: Table) -> Block:
        variable = self.formula.variables[part.variable]
        if variable.levels is None:
            return Block(*self.formula.numbers(variable, table))
        level = self.formula.known_codes(variable, table)
        if part.matrix is not None:
            return Block(part.matrix, level)
        width, column = len(part.suffixes), np.arange(len(variable.levels))
        if part.omitted is not None:
            column = np.insert(column[:-1], part.omitted, width)
        return indicators(column.astype(np.int32).take(level), width)


def _same_column(formula: Formula, *terms: _Term) -> bool:
    """Whether each term is a single number, and all are computed from the same columns."""
    variables = [formula.variables[part.variable] for term in terms for part in term.parts]
    single = len(variables) == len(terms) and all(variable.width == 1 for variable in variables)
    return single and len({variable.columns for variable in variables}) == 1


def _orthogonalised(term: _Term, block: Block, earlier: dict[int, Block]) -> _Term:
    """The term as its residual on the `earlier` ones, if it is nearly collinear with them.

    Powers of a calendar year differ only in their last digits, which X'X would square away.
    """
    if not earlier:
        return term
    value = block.values[:, 0]
    others = np.hstack([other.values for other in earlier.values()])
    centred = others - others.mean(axis=0)
    ranges = np.ptp(others, axis=0) + 1e-300
    multiples = np.linalg.lstsq(centred / ranges, value - value.mean(), rcond=1e-9)[0] / ranges
    residual = value - others @ multiples
    if not _ROUNDING * np.abs(value).max() < np.ptp(residual) < _COLLINEAR * np.ptp(value):
        return term
    projection = tuple(zip(earlier, multiples, strict=True))
    return replace(term, projection=projection, shift=residual.mean())


def _adjusted(block: Block, term: _Term, earlier: list[Block]) -> Block:
    """A term's raw `block`, with its projection, skipped columns or swapped reference applied."""
    if term.projection:
        explained_part = sum(
            multiple * earlier[number].values for number, multiple in term.projection
        )
        return Block(block.values - explained_part - term.shift, block.index)
    if term.skipped:
        return Block(block.values[:, term.skipped :], block.index)
    if term.swapped is None:
        return block
    column = np.arange(block.width + 1, dtype=np.int32)
    column[[term.swapped, -1]] = column[[-1, term.swapped]]
    return indicators(column.take(block.levels()), block.width)


# A term's variables, each with whether it is coded in full and not against a reference.
_Plan = list[tuple[Variable, bool]]


def _plans(formula: Formula) -> Iterator[_Plan]:
    """Ask patsy how it would code the terms, showing it stand-ins with two levels each."""
    import patsy

    data = {k: [0.0, 1.0] if v.levels is None else ["a", "b"] for k, v in formula.variables.items()}
    terms = [
        patsy.Term([patsy.LookupFactor(factor.name()) for factor in term.factors])
        for term in parse(formula.text)
    ]
    termlists = [[patsy.INTERCEPT, *terms]]
    info = patsy.design_matrix_builders(termlists, lambda: iter([data]), environment())[0]
    for subterm in (subterm for subterms in info.term_codings.values() for subterm in subterms):
        full = {f for f, coding in subterm.contrast_matrices.items() if coding.matrix.shape[1] == 2}
        if subterm.factors:
            yield [(formula.variables[f.name()], f in full) for f in subterm.factors]


def _treatment(variable: Variable) -> Any:
    """The variable's contrast, if that is a set of indicators."""
    from patsy import Treatment

    contrast = variable.contrast
    contrast = Treatment() if contrast is None or contrast is Treatment else contrast
    return contrast if variable.levels is not None and isinstance(contrast, Treatment) else None


def _coded(variable: Variable, full: bool) -> _CodedVariable:
    """A variable's columns: for every level if `full`, and otherwise against a reference."""
    from patsy.contrasts import code_contrast_matrix

    name, levels = variable.name, variable.levels
    if levels is None:
        if variable.width == 1:
            return _CodedVariable(name, [""])
        return _CodedVariable(name, [f"[{position}]" for position in range(variable.width)])
    if (treatment := _treatment(variable)) is None:
        contrast = code_contrast_matrix(full, list(levels), variable.contrast)
        if len(contrast.matrix) != len(levels):
            raise ValueError(f"the contrast of {name!r} needs a row for each of its levels")
        return _CodedVariable(name, contrast.column_suffixes, contrast.matrix)
    labels = [level if isinstance(level, str) else repr(level) for level in levels]
    if full:
        return _CodedVariable(name, [f"[{label}]" for label in labels])
    omitted = _position(levels, treatment.reference)
    suffixes = [f"[T.{label}]" for position, label in enumerate(labels) if position != omitted]
    return _CodedVariable(name, suffixes, omitted=omitted)


def _position(levels: tuple[Any, ...], reference: Any) -> int:
    """As patsy reads a reference: a level, or failing that a position."""
    if reference is None:
        return 0
    if reference in levels:
        return levels.index(reference)
    if isinstance(reference, int) and -len(levels) <= reference < len(levels):
        return reference % len(levels)
    raise ValueError(f"the reference {reference!r} is not among the levels {first_few(levels)}")


def _check_size(formula: Formula, plans: list[_Plan], n_cells: int, eliminate: bool) -> None:
    """Count the columns before anything is allocated for them."""

    def width(variable: Variable, full: bool) -> int:
        if variable.levels is None:
            return variable.width
        return len(variable.levels) if full else len(variable.levels) - 1

    widths = [prod(width(*part) for part in plan) for plan in plans]
    factors = [width(*plan[0]) for plan in plans if len(plan) == 1 and _treatment(plan[0][0])]
    largest = max(factors, default=0)
    # A row stores a number for each column, but only one for a factor's indicators.
    stored = sum(prod(width(*part) for part in plan if not _treatment(part[0])) for plan in plans)
    n_dense = sum(widths) - largest if eliminate else sum(widths)
    if n_dense <= MAX_COLUMNS and stored * n_cells <= MAX_WRITTEN:
        return
    aside = (
        "The levels of the largest factor do not count."
        if eliminate
        else "A larger factor needs a Wald or profile interval for groups that are compared."
    )
    raise ValueError(
        f"covariates={formula.text!r} makes {sum(widths):,} columns for {n_cells:,} cells, beyond "
        f"the limits of {MAX_COLUMNS:,} columns and {MAX_WRITTEN:,} numbers. {aside} Drop an "
        "interaction, group the levels, or round a continuous covariate."
    )
