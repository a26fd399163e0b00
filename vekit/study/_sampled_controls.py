"""A warning for the designs whose correction for a test needs everyone who was tested.

False positives are a share of the uninfected, so their part in the positives depends on how many
tested negative. If only some of those were kept, the correction removes too few.
"""

from collections.abc import Iterator

import numpy as np

from vekit._findings import Caution, Code
from vekit._messages import count, value_range
from vekit.accuracy._model import evaluate
from vekit.study._study import CodedStudy

_MOST_CONTROLS = 10  # for each case
_FEWEST_CASES = 30  # with fewer, a whole ratio too often comes by chance

SAMPLED_CONTROLS = Code(
    "sampled_controls",
    meaning="The controls look like a sample of those who tested negative. The correction for a "
    "test depends on the share who are positive, so VE is then biased.",
    rule="A warning, in `TestNegativeVE`, `MisclassifiedVE` and `DoublyRobustVE`, with no "
    "`weights` and a test that has false results. There are "
    f"{_FEWEST_CASES} or more cases, and exactly 1 to {_MOST_CONTROLS} controls for each, in the "
    "whole study or in every stratum, and the exposure groups differ in size. Other samples of "
    "controls cannot be detected.",
    action="Give `weights` of 1 to cases, and of one over the sampling fraction to controls. Use "
    "`MatchedVE` for matched sets. If everyone who was tested is included, do nothing.",
)


def check_sampled_controls(study: CodedStudy) -> Iterator[Caution]:
    """Warn where a test with false results meets a whole number of controls for each case."""
    cells = study.cells
    if cells.weights is not None or not study.has_test or cells.events.sum() < _FEWEST_CASES:
        return
    if np.ptp(study.by_group(cells.trials).sum(axis=0)) == 0:
        return  # equal groups were chosen by their exposure, as a trial's arms are
    by_stratum = np.array([np.bincount(cells.stratum, n) for n in (cells.events, cells.non_events)])
    ratios = _whole_ratios(*by_stratum.sum(axis=1, keepdims=True)) or _whole_ratios(*by_stratum)
    if ratios and _has_false_results(study):
        cases, controls = by_stratum.sum(axis=1)
        yield Caution(
            SAMPLED_CONTROLS,
            f"The controls look sampled: there are exactly {value_range(np.array(ratios))} for "
            f"each case ({count(controls)} and {count(cases)}). If so, VE is biased, since the "
            "correction for the test needs the share who are positive among all who were tested. "
            "Name a column in weights= that has 1 for a case, and one over the sampling fraction "
            "for a control. For matched sets, use MatchedVE.",
        )


def _whole_ratios(cases: np.ndarray, controls: np.ndarray) -> list[float]:
    """The controls for each case in the strata with cases, unless any is not a small integer."""
    ratios = controls[cases > 0] / cases[cases > 0]
    return ratios.tolist() if np.isin(ratios, range(1, _MOST_CONTROLS + 1)).all() else []


def _has_false_results(study: CodedStudy) -> bool:
    test, cells = study.test, study.cells
    first = np.unique(cells.pattern, return_index=True)[1]
    se, sp = evaluate(test, np.full((1, test.n_parameters), 0.5), cells.table.take(first).frame())
    return bool((se < 1).any() or (sp < 1).any())
