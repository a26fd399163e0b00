"""A pickle serves the version that wrote it, and says so to any other."""

import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import vekit

_FIRST_VERSION = "0.1.0"  # which did not mark its pickles
# Up to version 0.3.1, a pickle names public classes in these packages before it gives its version.
_FORMER_PACKAGES = {"vekit.estimators", "vekit.model"}
# A fitted estimator of the first version names one of these, or a private class of those packages,
# before any other module that has since gone.
_FIRST_MODULES = {"vekit.diagnostics", "vekit.inference"}
_MARK = "_vekit_version"


def blank(version: str, cls: type) -> Any:
    """An estimator for pickle to fill, once it is clear that its state can be read.

    Pickles name this function, so every later version must keep it here with these arguments.
    """
    if version != vekit.__version__:
        raise _mismatch(version)
    return object.__new__(cls)


def marked(state: dict[str, Any]) -> dict[str, Any]:
    return state | {_MARK: vekit.__version__}


def unmarked(state: dict[str, Any]) -> dict[str, Any]:
    """An unfitted estimator of the first version gets this far, since it names no such module."""
    if (version := state.get(_MARK, _FIRST_VERSION)) != vekit.__version__:
        raise _mismatch(version)
    return {name: value for name, value in state.items() if name != _MARK}


def _mismatch(version: str) -> ValueError:
    return ValueError(
        f"This estimator was pickled by vekit {version}, and this is vekit {vekit.__version__}. A "
        "pickle loads only in the version that wrote it: refit the estimator, or install that one."
    )


class _FormerModules(MetaPathFinder, Loader):
    """Lets an old pickle get as far as the check of its version."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name in _FIRST_MODULES:
            raise _mismatch(_FIRST_VERSION)
        if ".".join(name.split(".")[:2]) in _FORMER_PACKAGES:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        def public_class(name: str) -> Any:
            if name in vekit.__all__:
                return getattr(vekit, name)
            if name[0].isupper():
                raise _mismatch(_FIRST_VERSION)
            raise AttributeError(name)

        vars(module)["__getattr__"] = public_class


# Last in line, so that it is asked only about imports that would fail anyway.
sys.meta_path.append(_FormerModules())
