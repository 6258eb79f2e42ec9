"""What draws and observations mean right now: plain Python, unless a handler is installed."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple, cast

import numpy as np

from soga.distributions.families import Continuous, Discrete, tabulated
from soga.distributions.parameters import Domain, checked_probabilities
from soga.errors import ModelError


class Compound(NamedTuple):
    """A draw that is made of simpler ones. The tracer has a rule for each, under its name."""

    name: str
    compose: Callable[..., Any]
    """`compose(handler, shape, *parameters)` gives an array, of that shape and the draw's own."""


class Handler:
    """Runs a model as plain Python: each draw is sampled, and observations are ignored.

    The tracer and the enumerating oracle are subclasses.
    """

    is_simulating = False
    places: Any = None
    """What every public draw goes through, if a trace keeps its draws by place."""

    def parameter(self, name: str, value: Any, domain: Domain) -> Any:
        """A parameter that is ready for arithmetic, if it is valid."""
        return domain.checked(name, value)

    def draw(
        self,
        family: Continuous | Discrete,
        location: Any,
        scale: Any,
        shapes: tuple[Any, ...],
        size: Any,
        components: int | None = None,
    ) -> Any:
        """`location + scale * family(*shapes)`."""
        if isinstance(family, Continuous) and family.improper:
            raise improper("cannot be sampled, as a plain call of the model would need")
        shape = draw_shape(size, location, scale, *shapes)
        if family.valid is not None and not np.all(family.valid(*shapes)):
            raise invalid_shapes(family.name)
        # Seeded from NumPy's global state, so that `np.random.seed` makes a run repeat.
        generator = np.random.default_rng(np.random.randint(2**31, size=4))
        if isinstance(family, Discrete):
            value = np.asarray(location + family.sample(generator, shape, *shapes)).astype(int)
        else:
            with np.errstate(all="ignore"):
                standard = family.at_score(generator.standard_normal(shape), *shapes)
            value = np.asarray(location + scale * standard)
        return value if shape else value.item()

    def compound(self, compound: Compound, shape: tuple[int, ...], *parameters: Any) -> Any:
        """An array of compound draws, or one if `shape` is empty."""
        if hasattr(self, "builder"):  # The tracer takes every kind of draw through `draw`.
            return self.draw(cast(Any, compound), 0.0, 1.0, parameters, shape)
        return compound.compose(self, shape, *parameters)

    def operate(self, function: Any, *values: Any) -> Any:
        """An elementwise function of parameters."""
        with np.errstate(all="ignore"):
            return function(*values)

    def categorical(self, name: str, probabilities: Any, size: Any) -> Any:
        """An index into the last axis of `probabilities`."""
        table = checked_probabilities(name, probabilities)
        rows = np.arange(table[..., 0].size, dtype=float).reshape(table.shape[:-1])
        family = tabulated(table.reshape(-1, table.shape[-1]))
        return self.draw(family, 0.0, 1.0, (rows if rows.ndim else 0.0,), size)

    def pick(self, values: Any, index: Any) -> Any:
        """`values[index]`."""
        return values[index]

    def settled(self, value: Any) -> Any:
        """A value that is about to be stored."""
        return value

    def members(self, values: Any) -> list[Any]:
        """The items of a collection, in a new list. A set's are in an order that repeats."""
        if type(values) in (list, tuple, str, range):
            return list(values)
        if isinstance(values, set | frozenset):
            return sorted(values, key=repr)
        if not isinstance(values, Iterable) and not hasattr(values, "__getitem__"):
            raise ModelError(
                f"a collection is needed here, but this is {values!r}",
                "Give a list, or a `range`.",
            )
        return values.tolist() if type(values) is np.ndarray and values.ndim == 1 else list(values)

    def observe(self, condition: Any) -> None:
        """Condition on `condition`."""

    def factor(self, log_weight: Any) -> None:
        """Multiply the path's weight by `exp(log_weight)`."""

    def prune(self, size: int) -> None:
        """Merge down to `size` components."""

    def order(self, order: int) -> AbstractContextManager[None]:
        """Match moments up to `order` inside a `with` block."""
        return nullcontext()

    def run_model(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Run the function of a model that is called directly."""
        return function(*args, **kwargs)


def improper(problem: str) -> ModelError:
    """The error for an unbounded `flat` where a distribution is needed."""
    return ModelError(
        f"an unbounded `flat` is not a distribution, so it {problem}",
        "Give it both `low` and `high`, or use a wide prior such as `gauss(0, 100)`.",
    )


def invalid_shapes(name: str) -> ModelError:
    """The error for parameters that SciPy refuses together."""
    return ModelError(
        f"the parameters of {name} are invalid together",
        "Keep them in the range that scipy.stats documents, on every path.",
    )


def draw_shape(size: Any, *parameters: Any) -> tuple[int, ...]:
    """The shape of a draw: `size`, or else that of its parameters together."""
    shapes = [getattr(parameter, "shape", ()) for parameter in parameters]
    if size is None and not any(shapes):
        return ()
    sizes = () if size is None else tuple(size) if isinstance(size, tuple | list) else (size,)
    if not all(isinstance(n, int | np.integer) and n >= 0 for n in sizes):
        raise ModelError(
            f"size must be a fixed whole number, or a tuple of them, but is {size!r}",
            "For a random number of draws, loop over `range(count)`.",
        )
    try:
        shape = np.broadcast_shapes(sizes, *shapes)
        if size is None or shape == sizes:
            return shape
    except ValueError:
        pass
    described = " and ".join(str(shape) for shape in shapes if shape)
    raise ModelError(
        f"parameters of shape {described} do not fit "
        + ("together" if size is None else f"size={size!r}"),
        "Give each parameter one value, or one for every draw.",
    )


handler: ContextVar[Handler] = ContextVar("soga_handler", default=Handler())  # noqa: B039


@contextmanager
def handling(new: Handler) -> Iterator[None]:
    """Install a handler, for this thread only."""
    token = handler.set(new)
    try:
        yield
    finally:
        handler.reset(token)
