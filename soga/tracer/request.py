"""What the tracer is asked to trace."""

from __future__ import annotations

from typing import Any, NamedTuple

from soga.options import Options


class Request(NamedTuple):
    """One call of a model. `text` is that of its file, as it was when the model was made."""

    function: Any
    text: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    options: Options
    observes: bool = True
