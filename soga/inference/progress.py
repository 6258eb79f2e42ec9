"""A progress bar for long runs: in a terminal or a notebook, and never in a pipe."""

from __future__ import annotations

import math
import sys
import time
from typing import Any

DELAY = 2.0
"""Seconds before anything is shown."""


def unwatched(done: int, total: int) -> None:
    """Stands for `Progress.advance` where nothing is shown."""


class Progress:
    """`wanted` is the `progress` option: `None` shows a bar only where someone is watching."""

    def __init__(self, wanted: bool | None, name: str) -> None:
        self._wanted, self._name = wanted, name
        self._due = math.inf if wanted is False else time.monotonic() + DELAY
        self._bar: Any = None

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, done: int, total: int) -> None:
        """`done` steps of this pass are finished. `total` is 0 while it is not known."""
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + 0.1
        if self._bar is None:
            self._bar = self._opened()
        if self._bar is None:
            self._due = math.inf
            return
        self._bar.total = max(total, done) if total else None
        if done < self._bar.n:
            self._bar.reset()
        self._bar.update(done - self._bar.n)

    def _opened(self) -> Any:
        watched = (
            type(sys.stderr).__module__.startswith("ipykernel")
            or getattr(sys.stderr, "isatty", bool)()
        )
        if not (watched or self._wanted):
            return None
        try:
            from tqdm import tqdm
        except ImportError:
            return None
        return tqdm(desc=self._name, unit=" steps", leave=False)
