"""Estimators of vaccine efficacy and effectiveness, in the style of scikit-learn."""

import importlib as _importlib

from vekit._base import BaseVE
from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._priors import Beta
from vekit.accuracy._tests import DiagnosticTest, DifferentialTest
from vekit.data._split import TimeBlockKFold
from vekit.designs._comparison import MisclassifiedVE, TestNegativeVE
from vekit.designs.cohort_matched._cohort import CohortVE
from vekit.designs.cohort_matched._matched import MatchedVE
from vekit.designs.contacts._estimator import ContactVIPE
from vekit.designs.doubly_robust._estimator import DoublyRobustVE
from vekit.designs.screening._estimator import ScreeningMethodVE
from vekit.designs.trial._estimator import ConditionalBinomialEfficacy
from vekit.exceptions import VekitWarning
from vekit.pooling._pool import Pooled, pool
from vekit.regression.terms._spline import Spline

__version__ = "0.4.0"

__all__ = [
    "AccuracyModel",
    "BaseVE",
    "Beta",
    "CohortVE",
    "ConditionalBinomialEfficacy",
    "ContactVIPE",
    "DiagnosticTest",
    "DifferentialTest",
    "DoublyRobustVE",
    "MatchedVE",
    "MisclassifiedVE",
    "Pooled",
    "ScreeningMethodVE",
    "Spline",
    "TestNegativeVE",
    "TimeBlockKFold",
    "VekitWarning",
    "pool",
]


def __getattr__(name: str) -> object:
    """Load the subpackages that fitting does not need when they are first used."""
    if name in ("datasets", "planning", "simulate"):
        return _importlib.import_module(f"vekit.{name}")
    raise AttributeError(f"module 'vekit' has no attribute {name!r}")
