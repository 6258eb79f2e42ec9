"""Library calls whose effects the tracer cannot follow: sampling, and work in other threads."""

from __future__ import annotations

import random
import threading
from types import FunctionType
from typing import TYPE_CHECKING, Any

from soga.errors import ModelError, is_internal
from soga.tracer.python.frames import Closure
from soga.tracer.python.reach import reaches
from soga.tracer.values.symbolic import Random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_GENERATOR_STATE = ("seed", "getstate", "get_state", "setstate", "set_state", "spawn")
_SAMPLING = frozenset(["rvs", "sample", "resample", "random", "shuffle"])
_CONCURRENT = frozenset(
    "threading _thread concurrent multiprocessing joblib loky dask distributed ray".split()
)


def check(tracer: Tracer, function: Any, values: list[Any]) -> None:
    """Warn of a library call that draws, and refuse one that hands the model to a worker."""
    for callee in (function, *filter(callable, values)):
        if _samples(callee):
            tracer.warn_of_sampling(callee.__name__)
    owner = getattr(function, "__self__", None)
    if _library(function) in _CONCURRENT or _starts_threads(function):
        if reaches([*values, owner, _own_work(function, owner)], _needs_tracer):
            raise in_another_thread()


def in_another_thread() -> ModelError:
    return ModelError(
        "soga cannot follow draws or random values into another thread or process",
        "Call the function in a plain loop. To work in parallel, infer whole models in workers.",
    )


def _library(value: Any) -> str:
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _samples(function: Any) -> bool:
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if owner is None or not name:
        return False
    if isinstance(owner, random.Random) or str(type(owner).__module__).startswith("numpy.random"):
        return name not in _GENERATOR_STATE
    if name == "resample":  # In pandas this groups by time.
        return _library(function) == "scipy"
    return name in _SAMPLING and _library(function) not in ("soga", "__main__")


def _starts_threads(function: Any) -> bool:
    return isinstance(function, type) and issubclass(function, threading.Thread)


def _own_work(function: Any, owner: Any) -> Any:
    """What a thread or a process does when it is started."""
    if getattr(function, "__name__", "") != "start":
        return None
    return [getattr(owner, name, None) for name in ("run", "_target", "_args", "_kwargs")]


def _needs_tracer(value: Any) -> bool:
    if isinstance(value, FunctionType):
        public = str(value.__module__).startswith(("soga.distributions", "soga.statements"))
        return public and is_internal(value.__code__.co_filename)
    return isinstance(value, Random | Closure)
