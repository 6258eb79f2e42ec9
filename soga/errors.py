"""Errors and warnings, and the place in the user's source that they point to."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from typing import Any, NamedTuple

MAX_SPREAD = 1e150
_PACKAGE = os.path.dirname(__file__) + os.sep


class Site(NamedTuple):
    """A statement of the user's. `order` is that of the enclosing `soga.order` block, or 0."""

    file: str
    line: int
    function: str
    source: str
    order: int = 0

    def __str__(self) -> str:
        place = f'  File "{self.file}", line {self.line}, in {self.function}'
        return f"{place}\n    {self.source}" if self.source else place


class SogaError(Exception):
    """The base of all errors: a cause, the user's line, and what to write instead."""

    def __init__(self, cause: str, remedy: str = "", site: Site | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.remedy = remedy
        self.site = site

    def __str__(self) -> str:
        return "\n".join(str(part) for part in (self.cause, self.site, self.remedy) if part)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cause, self.remedy, self.site)

    def at(self, site: Site) -> SogaError:
        """Point this error to `site`, unless it points somewhere already."""
        if self.site is None:
            self.site = site
        return self


class ModelError(SogaError):
    """The model cannot be read, or a parameter is invalid."""


class CannotTraceError(ModelError):
    """The model may be valid Python, but has no graph. It can still be run."""


class ZeroEvidenceError(SogaError):
    """An observation is impossible."""


class LimitError(SogaError):
    """The model is larger than a limit allows."""

    option: str | None = None


class SogaWarning(UserWarning):
    """The model probably does not mean what it says."""


class AccuracyWarning(SogaWarning):
    """The estimated error is above the tolerance."""


OBSERVED_COUNT = (
    "`observe` got a count, and so only observes that it is not 0\n"
    "Compare it with the data, as in `observe(binomial(10, p) == 7)`, or write `> 0`."
)


def over_limit(what: str, option: str, limit: int, advice: str = "") -> LimitError:
    """The error for passing the limit that `option` sets."""
    error = LimitError(
        f"{what} (the limit is {option}={limit:,})",
        f"{advice} To allow more, use `model.options({option}=...)`.".strip(),
    )
    error.option = option
    return error


def out_of_range(what: str) -> ModelError:
    """The error for a spread whose square float64 cannot hold."""
    return ModelError(
        f"{what}, but soga computes with spreads from {1 / MAX_SPREAD:g} to {MAX_SPREAD:g}",
        "Change the units, or work with logarithms.",
    )


def is_internal(filename: str) -> bool:
    """Whether a code file is part of this package."""
    return filename.startswith(_PACKAGE)


def warn(message: str, category: type[SogaWarning] = SogaWarning) -> None:
    """Warn, from the first caller outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and is_internal(frame.f_code.co_filename):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def optional(module: str, feature: str, install: str, extra: str = "") -> Any:
    """Import a module that is not a dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.partition(".")[0]
        raise ImportError(
            f"{feature} needs {name}. Install it with: pip install {install}"
            + f'\nIt is part of the extra soga[{extra}]: pip install ".[{extra}]" in the checkout.'
            * bool(extra)
        ) from error
