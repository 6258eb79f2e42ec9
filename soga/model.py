"""The decorator, and the `Model` that it makes."""

from __future__ import annotations

import functools
import hashlib
import importlib
import inspect
import linecache
import sys
import textwrap
from collections.abc import Callable, Mapping
from types import FunctionType, MethodType
from typing import TYPE_CHECKING, Any, overload

from soga import runtime
from soga.errors import CannotTraceError, ModelError, Site
from soga.options import Options
from soga.tracer.python import source
from soga.tracer.request import Request

if TYPE_CHECKING:
    from soga.display.graph import ControlFlowGraph
    from soga.inference.steps import Steps
    from soga.posterior.posterior import Posterior


class Model:
    """A function that draws and observes. Make one with `@soga.model`."""

    __name__: str
    __qualname__: str

    def __init__(self, function: Callable[..., Any], options: Options | None = None) -> None:
        self._bound: tuple[Any, ...] = ()
        if isinstance(function, MethodType):
            self._bound, function = (function.__self__,), function.__func__
        if not isinstance(function, FunctionType) or not hasattr(
            inspect.unwrap(function), "__code__"
        ):
            if hasattr(runtime.handler.get(), "builder"):
                raise CannotTraceError(
                    "a model is defined inside a model", "Define it outside, with arguments."
                )
            raise ModelError(
                f"soga.model needs a plain function, but got {function!r}",
                "Put `@soga.model` directly above `def`, and other decorators above it.",
            )
        functools.update_wrapper(self, function)
        self._function, self._options = function, options or Options()
        self._text = source.remember(inspect.unwrap(function))
        self._namespace: dict[str, Any] | None = None
        """For a model from `from_source`: the names that its text was given."""

    def posterior(self, /, *args: Any, **kwargs: Any) -> Posterior:
        """The distribution of the results, given the observations. Arguments go to the function."""
        return _infer(self, args, kwargs, observes=True)

    def prior(self, /, *args: Any, **kwargs: Any) -> Posterior:
        """The distribution of the results, with every `observe` ignored."""
        return _infer(self, args, kwargs, observes=False)

    def options(self, **options: Any) -> Model:
        """A new model with these options changed."""
        return self._changed(_options=self._options.changed(**options))

    def cfg(self, /, *args: Any, **kwargs: Any) -> ControlFlowGraph:
        """The control-flow graph for these arguments."""
        from soga.display.graph import ControlFlowGraph
        from soga.inference.driver import traced

        flow = traced(self._request(args, kwargs), flow=True).flow
        assert flow is not None
        return ControlFlowGraph(flow)

    def steps(self, /, *args: Any, **kwargs: Any) -> Steps:
        """The distribution of the local variables after each statement that runs."""
        from soga.inference.steps import steps

        return steps(self._request(args, kwargs))

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """Inside another model, inline this one. Outside, run it as Python for one prior draw."""
        handler = runtime.handler.get()
        if type(handler) is runtime.Handler:
            from soga.posterior.marginal import sampled_priors

            args, kwargs = sampled_priors(args, kwargs)
        return handler.run_model(self._function, (*self._bound, *args), kwargs)

    def __get__(self, instance: Any, owner: type | None = None) -> Model:
        return self if instance is None else self._changed(_bound=(instance,))

    def _changed(self, **attributes: Any) -> Model:
        new = object.__new__(Model)
        vars(new).update(vars(self), **attributes)
        return new

    def _request(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Request:
        return Request(self._function, self._text, (*self._bound, *args), kwargs, self._options)

    def _predicted(
        self, posterior: Posterior, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Posterior:
        from soga.inference.prediction import predicted

        return predicted(posterior, posterior._call.call.request, self._request(args, kwargs))

    def _source(self) -> str | None:
        """The text of the function, or of all that `from_source` was given."""
        if self._namespace is not None:
            return self._text.strip("\n")
        found = source.find(inspect.unwrap(self._function), self._text)
        if found is None:
            return None
        first = (
            self._function.__code__.co_firstlineno
            if self._function.__name__ == "<lambda>"
            else found.node.lineno
        )
        return textwrap.dedent("\n".join(found.lines[first - 1 : found.node.end_lineno]))

    def __str__(self) -> str:
        return self._source() or f"<soga model {self.__name__}>"

    def __repr__(self) -> str:
        return str(self) if self._namespace is not None else f"<soga model {self.__name__}>"

    def _repr_html_(self) -> str:
        from soga.display.html import source_html

        return source_html(str(self))

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"_options": self._options, "_bound": self._bound}
        if self._namespace is not None:
            return from_source, (self._text, self._namespace), state
        module, name = self._function.__module__, self._function.__qualname__
        found = _look_up(sys.modules.get(module), name)
        function: Any
        if not isinstance(found, Model) or found._function is not self._function:
            function = self._function
        elif module == "__main__":
            function = found._twin
        else:
            return _imported, (module, name), state
        named = {"_function": function, "_text": self._text, "__qualname__": self.__qualname__}
        return _blank, (), state | named

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_function" in state:
            Model.__init__(self, state["_function"])
            source.remember(inspect.unwrap(self._function), state["_text"])
        vars(self).update(state)

    @functools.cached_property
    def _twin(self) -> FunctionType:
        """The function under a name that leads to it, for its own leads to the model.

        `pickle` sends that name, to workers that run the script again. joblib and Dask send a
        script's functions whole, to workers that do not.
        """
        old = self._function
        twin = FunctionType(old.__code__, old.__globals__, None, old.__defaults__, old.__closure__)
        vars(twin).update(vars(old))
        twin.__kwdefaults__, twin.__doc__ = old.__kwdefaults__, old.__doc__
        twin.__module__, twin.__name__ = old.__module__, old.__name__
        twin.__qualname__ = f"{old.__qualname__}._twin"
        return twin


def _blank() -> Model:
    """A model that gets its function later, since that may refer to the model."""
    return object.__new__(Model)


def _infer(
    model: Model, args: tuple[Any, ...], kwargs: dict[str, Any], observes: bool
) -> Posterior:
    from soga.inference.driver import infer  # Most of the package: `import soga` stays quick.
    from soga.inference.nesting import once
    from soga.posterior.calls import Call, KeptCall

    call = Call(model, args, kwargs, observes)
    request = call.request
    posterior: Posterior = once(request, functools.partial(infer, request))
    posterior._call = KeptCall(call)
    return posterior


def _look_up(module: Any, name: str) -> Any:
    return functools.reduce(lambda owner, part: getattr(owner, part, None), name.split("."), module)


def _imported(module: str, name: str) -> Model:
    found: Model = _look_up(importlib.import_module(module), name)
    return found._changed()


@overload
def model(function: Callable[..., Any], /, **options: Any) -> Model: ...
@overload
def model(**options: Any) -> Callable[[Callable[..., Any]], Model]: ...
def model(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Make a function a `Model`: `@soga.model`, or `@soga.model(order=2)`."""
    chosen = Options().changed(**options)
    if isinstance(function, Model):
        return function.options(**options)
    return functools.partial(Model, options=chosen) if function is None else Model(function, chosen)


def from_source(text: str, namespace: Mapping[str, Any] | None = None) -> Model:
    """A model from the last function that `text` defines. It runs the text, as `exec` does.

    The text sees `soga`, its draws and statements, and the names in `namespace`.
    """
    soga = sys.modules["soga"]
    text = textwrap.dedent(text)
    filename = f"<soga source {hashlib.sha1(text.encode()).hexdigest()[:8]}>"
    linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
    scope = {name: getattr(soga, name) for name in soga.__all__} | {
        "soga": soga,
        "__name__": "__soga__",
    }
    scope.update(namespace or {})
    try:
        code = compile(text, filename, "exec", dont_inherit=True)
    except SyntaxError as error:
        site = Site(filename, error.lineno or 1, "<module>", (error.text or "").strip())
        raise ModelError(
            f"the text is not valid Python: {error.msg}", "Correct this line.", site
        ) from None
    exec(code, scope)
    defined = [
        (inner.__code__.co_firstlineno, place, value)
        for place, value in enumerate(scope.values())
        if isinstance(value, Model | FunctionType)
        and getattr(inner := inspect.unwrap(value), "__code__", code) is not code
        and inner.__code__.co_filename == filename
    ]
    if not defined:
        raise ModelError("the text defines no function", "Give it a `def`, as you would in a file.")
    last = max(defined)[2]
    return (last if isinstance(last, Model) else Model(last))._changed(
        _namespace=dict(namespace or {})
    )
