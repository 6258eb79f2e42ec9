"""Oracles to check a model's posterior against, and hypothesis strategies for whole programs.

The oracles share no arithmetic with inference. `soga.testing.strategies` needs the `testing` extra.
"""

import importlib
from typing import Any

from soga.testing.agreement import assert_agrees
from soga.testing.calibration import assert_calibrated
from soga.testing.enumeration import enumerate_exact
from soga.testing.sampler import monte_carlo
from soga.testing.weighted import CannotJudgeError

__all__ = [
    "CannotJudgeError",
    "assert_agrees",
    "assert_calibrated",
    "enumerate_exact",
    "monte_carlo",
]


def __getattr__(name: str) -> Any:
    if name == "strategies":
        return importlib.import_module("soga.testing.strategies")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
