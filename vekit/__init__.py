"""Estimators of vaccine efficacy and effectiveness, in the style of scikit-learn."""

import importlib as _importlib

from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._priors import Beta
from vekit.accuracy._tests import DiagnosticTest, DifferentialTest
from vekit.data._split import TimeBlockKFold
from vekit.estimators._base import BaseVE
from vekit.estimators._cohort import CohortVE
from vekit.estimators._conditional_binomial import ConditionalBinomialEfficacy
from vekit.estimators._contact import ContactVIPE
from vekit.estimators._doubly_robust import DoublyRobustVE
from vekit.estimators._matched import MatchedVE
from vekit.estimators._misclassified import MisclassifiedVE
from vekit.estimators._screening import ScreeningMethodVE
from vekit.estimators._test_negative import TestNegativeVE
from vekit.exceptions import VekitWarning
from vekit.model.terms._spline import Spline
from vekit.pooling._pool import Pooled, pool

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
