"""Imports point one way, no design knows another, and an estimator holds one private object."""

import ast
import dataclasses
from collections import Counter

import pytest
from sklearn.base import clone

from tests.helpers import ROOT, quietly
from tests.package.interface import FITS, study
from vekit import BaseVE

PACKAGE = ROOT / "vekit"
DESIGNS = [f"designs.{path.stem}" for path in (PACKAGE / "designs").iterdir()]
DESIGNS = sorted(name for name in DESIGNS if "__" not in name)
# In the order that data flow. Each may import those before it.
LAYERS = ["positivity", "regression", "regression.binomial", "results", "_base"]
FOUNDATIONS = ["accuracy", "numerics", "study", "study.tables"]
ALLOWED = {
    "accuracy": [],
    "numerics": [],
    "study.tables": [],
    "study": ["accuracy", "study.tables"],
    **{layer: FOUNDATIONS + LAYERS[:at] for at, layer in enumerate(LAYERS)},
    **dict.fromkeys([*DESIGNS, "pooling"], FOUNDATIONS + LAYERS),
    "data": ["study.tables"],
    "datasets": [],
    "planning": ["accuracy"],
    "simulate": ["accuracy", "data"],
    "helpers": [],
}


def part(module):
    """The entry of ALLOWED that holds a module, given its name within the package."""
    holders = [name for name in ALLOWED if f"{module}.".startswith(f"{name}.")]
    is_folder = (PACKAGE / module.split(".")[0]).is_dir()
    return max(holders, key=len) if holders or is_folder else "helpers"


def modules():
    for path in sorted(PACKAGE.rglob("*.py")):
        name = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        if name not in ("__init__", "designs.__init__"):
            yield name, ast.parse(path.read_text("utf-8"))


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    crossings = {
        (name, other)
        for name, tree in modules()
        for other in imported(tree)
        if other.startswith("vekit.")
        and part(other.removeprefix("vekit.")) not in (part(name), "helpers", *ALLOWED[part(name)])
    }
    assert not crossings
    assert {part(name) for name, _ in modules()} == set(ALLOWED)


def test_each_class_name_has_one_meaning():
    classes = (node for _, tree in modules() for node in tree.body if type(node) is ast.ClassDef)
    names = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, times in names.items() if times > 1] == []


@pytest.mark.parametrize("name", FITS)
def test_a_fit_leaves_one_frozen_private_object(name):
    with quietly():
        model = clone(FITS[name]).fit(*study(FITS[name]))
    assert BaseVE in type(model).__mro__[1:3]
    (private,) = (value for key, value in vars(model).items() if key.startswith("_"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        private.method = "another"
