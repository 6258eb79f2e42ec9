import os
import sys
from collections import OrderedDict

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

_PATIENT = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=100, derandomize=True, **_PATIENT)
settings.register_profile("deep", max_examples=5000, **_PATIENT)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--without-llvmlite", action="store_true", help="as if it were not installed")


def pytest_configure(config):
    if config.getoption("--without-llvmlite"):
        sys.modules["llvmlite"] = None


@pytest.fixture
def older_processor(monkeypatch):
    """Gives a function that limits new machine code to some features of x86-64."""
    from soga.density.machine import jit

    def limit(features):
        if not set(features.split(",")) <= set(jit.processor()[1].split(",")):
            pytest.skip(f"this processor lacks {features}")
        monkeypatch.setattr(jit, "processor", lambda: ("x86-64", features))
        monkeypatch.setattr(jit, "_kept", OrderedDict())
        jit._compiler.cache_clear()

    yield limit
    jit._compiler.cache_clear()
