"""Estimators of vaccine efficacy and effectiveness, in the style of scikit-learn."""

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
