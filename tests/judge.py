"""What it takes for a posterior to be right, and the plain quadrature that says so."""

import signal

import numpy as np
import pytest
from scipy import special

import soga
from examples import posteriordb
from tests.support import assert_near, only

LEVELS = np.array([0.01, 0.025, 0.25, 0.5, 0.75, 0.975, 0.99])
PATIENCE = 30
"""Seconds of processor time, which other tests running beside this one do not use up."""


def patience():
    """As a fixture, fails a test that hangs."""
    previous = signal.signal(signal.SIGPROF, lambda *_: pytest.fail(f"over {PATIENCE} s"))
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    yield
    signal.setitimer(signal.ITIMER_PROF, 0)
    signal.signal(signal.SIGPROF, previous)


def result(function):
    """The marginal of the one thing that a function returns."""
    return only(soga.model(function).posterior())


def assert_weighted(marginal, values, weights, tolerance=0.05):
    """The marginal has the mean and standard deviation of some weighted values."""
    values, weights = np.broadcast_arrays(values, weights)
    mean = np.average(values, weights=weights)
    assert_near(marginal, mean, np.average((values - mean) ** 2, weights=weights) ** 0.5, tolerance)


def assert_quantiles(marginal, cdf):
    """Each quantile is within 0.1 of its level, in normal scores."""
    reached = [cdf(quantile) for quantile in marginal.ppf(LEVELS)]
    assert special.ndtri(reached) == pytest.approx(special.ndtri(LEVELS), abs=0.1)


def published(name):
    """The data and the reference posterior of a problem. The test is skipped without them."""
    return posteriordb.published(name) or pytest.skip("needs published data: set SOGA_DATA")


def assert_reference(posterior, truth, tolerance=0.07):
    """The references come from long runs of NUTS, and are themselves up to 0.02 off."""
    for name, true in truth.items():
        assert_near(posterior[name], np.array(true["mean"]), np.array(true["std"]), tolerance)
