"""Estimators of vaccine efficacy and effectiveness, in the style of scikit-learn."""

import importlib as _importlib

from vekit.diagnostics._accuracy import AccuracyModel
from vekit.diagnostics._priors import Beta
from vekit.diagnostics._tests import DiagnosticTest, DifferentialTest
from vekit.estimators._base import BaseVE
from vekit.estimators._conditional_binomial import ConditionalBinomialEfficacy
from vekit.estimators._contact import ContactVIPE
from vekit.estimators._misclassified import MisclassifiedVE
from vekit.estimators._screening import ScreeningMethodVE
from vekit.estimators._split import TimeBlockKFold
from vekit.estimators._test_negative import TestNegativeVE
from vekit.exceptions import VekitWarning
from vekit.inference._spline import Spline

__version__ = "0.1.0"

__all__ = [
    "AccuracyModel",
    "BaseVE",
    "Beta",
    "ConditionalBinomialEfficacy",
    "ContactVIPE",
    "DiagnosticTest",
    "DifferentialTest",
    "MisclassifiedVE",
    "ScreeningMethodVE",
    "Spline",
    "TestNegativeVE",
    "TimeBlockKFold",
    "VekitWarning",
]


def __getattr__(name: str) -> object:
    """Load the subpackages that fitting does not need when they are first used."""
    if name in ("datasets", "planning", "simulate"):
        return _importlib.import_module(f"vekit.{name}")
    raise AttributeError(f"module 'vekit' has no attribute {name!r}")
