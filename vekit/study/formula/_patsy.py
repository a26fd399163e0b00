"""Keeping patsy safe to use: a closed namespace, errors in our words, and state that pickles."""

import inspect
import io
import pickle
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


def environment() -> Any:
    """A namespace without the caller's variables, which patsy would use for a missing column."""
    import patsy.builtins

    functions = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    functions["bs"] = patsy.stateful_transform(_LevelBeyond)
    functions["standardize"] = functions["scale"] = patsy.stateful_transform(_Standardize)
    return patsy.EvalEnvironment([{"np": np, **functions}])


class _Standardize:
    """As patsy's standardize(), which takes ten seconds to loop over a million people."""

    def memorize_chunk(
        self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> None:
        x = np.asarray(x, float)
        self._centre = x.mean(axis=0) if center else 0.0
        self._scale = x.std(axis=0, ddof=ddof) if rescale else 1.0

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return (x - self._centre) / self._scale


class _LevelBeyond:
    """patsy's bs(), held constant beyond its boundary knots, where patsy would refuse.

    A B-spline's slope at its ends rests on few people, so a straight line would often run wild.
    """

    def __init__(self) -> None:
        from patsy.splines import BS

        self._spline = BS()
        self._bounds = (-np.inf, np.inf)

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        self._spline.memorize_chunk(x, *args, **kwargs)
        given = inspect.signature(self._spline.transform).bind(x, *args, **kwargs).arguments
        least, most = np.min(x), np.max(x)
        low, high = given.get("lower_bound"), given.get("upper_bound")
        self._bounds = (least if low is None else low), (most if high is None else high)
        if least < self._bounds[0] or most > self._bounds[1]:
            raise ValueError(f"bs() has values from {least:g} to {most:g}, beyond its bounds")

    def memorize_finish(self) -> None:
        self._spline.memorize_finish()

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return self._spline.transform(np.clip(np.asarray(x, float), *self._bounds), *args, **kwargs)


@contextmanager
def explained(formula: str) -> Iterator[None]:
    """Turn an error in evaluating the formula into one that names the argument."""
    import patsy

    try:
        with np.errstate(all="ignore"):  # undefined values are named by the caller
            yield
    except (patsy.PatsyError, ValueError, TypeError, NotImplementedError) as error:
        cause = getattr(error, "message", error)
        raise ValueError(
            f"covariates={formula!r} cannot be evaluated: {cause}. A formula can use the "
            "columns of X, patsy's functions, and NumPy as np."
        ) from None


class HoldsPatsy:
    """A base for what keeps patsy's objects. They refuse to pickle, though they are plain data."""

    def __getstate__(self) -> bytes:
        stream = io.BytesIO()
        _Pickler(stream).dump(self.__dict__)
        return stream.getvalue()

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(pickle.loads(state))


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        cls = type(obj)
        if not cls.__module__.startswith("patsy."):
            return NotImplemented
        if cls.__name__ == "EvalEnvironment":
            return environment, ()
        return _rebuilt, (cls, vars(obj))


def _rebuilt(cls: type, attributes: dict[Hashable, Any]) -> Any:
    instance: Any = object.__new__(cls)
    instance.__dict__.update(attributes)
    return instance
