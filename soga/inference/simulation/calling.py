"""Calling a model's function again and again, each time as if it were the first."""

from __future__ import annotations

import copy
import inspect
import linecache
import math
import sys
import traceback
from collections.abc import Iterator
from contextlib import suppress
from numbers import Real
from types import CodeType, FrameType
from typing import Any

import numpy as np

from soga import naming
from soga.errors import ModelError, Site, is_internal, over_limit
from soga.inference.simulation.runs import Rejected, Run
from soga.inference.simulation.state import State
from soga.posterior.marginal import Marginal, sample_together
from soga.tracer.python import source
from soga.tracer.python.reach import is_library
from soga.tracer.replay import bytecode
from soga.tracer.request import Request
from soga.tracer.values.choices import as_model_error

_PRIOR_DRAWS = 1024


def site_at(code: CodeType, line: int | None) -> Site:
    line = line or code.co_firstlineno
    return Site(
        code.co_filename, line, code.co_name, linecache.getline(code.co_filename, line).strip()
    )


def users_site(error: BaseException) -> Site | None:
    """The innermost line of the user's that an exception has passed through."""
    places = [(frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    own = [
        p for p in places if not is_internal(p[0].co_filename) and not is_library(p[0].co_filename)
    ]
    return site_at(*own[-1]) if own else None


def _private(value: Any) -> Any:
    with suppress(Exception):  # Each class may refuse in its own way. `State` then looks after it.
        return value if isinstance(value, Marginal) else copy.deepcopy(value)
    return value


class Caller:
    def __init__(self, request: Request, run: Run) -> None:
        self.request, self.run, self.calls = request, run, 0
        self._values = [_private(value) for value in (*request.args, *request.kwargs.values())]
        self.priors = [value for value in self._values if isinstance(value, Marginal)]
        self._prior_draws = self._drawn_priors()
        self.state = State([request.function, self._values])
        inner = inspect.unwrap(request.function)
        self.code, found = inner.__code__, source.find(inner, request.text)
        self._returns = found and source.returned_texts(*found)
        self._frame: FrameType | None = None
        run.has_continuous |= bool(self.priors)

    def with_run(self, run: Run) -> Caller:
        twin = copy.copy(self)
        twin.run = run
        twin._prior_draws = twin._drawn_priors()
        return twin

    @property
    def has_return(self) -> bool:
        return bool(self._returns)

    def _drawn_priors(self) -> Iterator[dict[int, Any]]:
        groups: dict[int, list[Marginal]] = {}
        for prior in self.priors:
            groups.setdefault(id(prior._inferred), []).append(prior)
        while True:
            draws = {
                id(prior): own if own.ndim > 1 else own.tolist()
                for group in groups.values()
                for prior, own in zip(
                    group, sample_together(group, _PRIOR_DRAWS, self.run.generator), strict=True
                )
            }
            yield from ({key: own[i] for key, own in draws.items()} for i in range(_PRIOR_DRAWS))

    def _value(self) -> Any:
        values, request = self._values, self.request
        if self.priors:
            drawn = next(self._prior_draws)
            values = [drawn.get(id(value), value) for value in values]
        if not request.kwargs:
            return request.function(*values)
        named = dict(zip(request.kwargs, values[len(request.args) :], strict=True))
        return request.function(*values[: len(request.args)], **named)

    def results(self) -> dict[str, Any] | None:
        """Of one run, or `None` if it is rejected."""
        self.calls += 1
        self.run.begin()
        try:
            found = self._named() if self._returns else self._from_frame()
        except Rejected:
            return None
        except RecursionError as error:
            limit = self.request.options.max_depth
            deep = over_limit(
                "calls are nested too deeply", "max_depth", limit, "Check that this recursion ends."
            )
            raise deep.at(users_site(error) or self.site) from None
        except Exception as error:
            ours = as_model_error(error).at(users_site(error) or self.site)
            raise ours from ours.__cause__
        else:
            return found if self.run.log_weight > -math.inf else None
        finally:
            self.state.restore()

    @property
    def site(self) -> Site:
        return site_at(self.code, None)

    def _named(self, returns: list[list[str]] | None = None, value: Any = None) -> dict[str, Any]:
        value = self._value() if returns is None else value
        returns = returns or self._returns or [["result"]]
        if value is None and ["None"] not in returns:
            raise ModelError(
                "this model ends without returning a value on some paths",
                "End every path with a `return`.",
            )
        # What is returned may be part of the state, which is about to be put back.
        return {name: _kept(own) for name, own in naming.named(value, returns).items()}

    def _on_event(self, frame: FrameType, event: str, _: Any) -> None:
        if event == "call" and frame.f_code is self.code:
            self._frame = frame
            sys.setprofile(None)

    def _from_frame(self) -> dict[str, Any]:
        """Where there is no source, or no `return`, the frame tells what the results are."""
        previous = sys.getprofile()
        sys.setprofile(self._on_event)
        try:
            value = self._value()
        finally:
            sys.setprofile(previous)
        assert self._frame is not None
        if value is not None:
            self._returns = [bytecode.returned(self.code, self._frame.f_lasti) or ["result"]]
            return self._named(self._returns, value)
        given = self.code.co_varnames[: self.code.co_argcount + self.code.co_kwonlyargcount]
        return {
            name: own
            for name, own in self._frame.f_locals.items()
            if name not in given and not name.startswith("_") and isinstance(own, Real | np.bool_)
        }


def _kept(value: Any) -> Any:
    return (
        np.array(value, object).tolist() if isinstance(value, list | tuple | np.ndarray) else value
    )
