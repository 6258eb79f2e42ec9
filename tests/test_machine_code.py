"""Machine code is optional, changes no answer, and never takes the process down."""

import gc
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest

import soga
from examples import nonlinear_models, posteriordb
from soga.density.evaluation import Evaluator, using
from soga.density.formulas import Formula
from soga.density.machine import jit
from soga.density.program import FIRST_INPUT, IDENTITY, Map, Matrix, Output, Program, Read
from soga.options import Options
from tests.support import needs_compiler

ROOT = Path(__file__).parent.parent
SCRIPT = """
from examples import nonlinear_models, posteriordb
model = nonlinear_models.garch
print(*model.posterior(*posteriordb.garch()).mean().values())
try:
    model.options(compile=True).posterior(*posteriordb.garch())
except Exception as error:
    print(type(error).__name__, error)
"""


def means(**options):
    posterior = nonlinear_models.garch.options(**options).posterior(*posteriordb.garch())
    return np.array(list(posterior.mean().values()))


def printed(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout


def evaluator(*steps, slots=4, threads=None):
    """Of one input, whose result is the next slot."""
    program = Program(1, slots, steps, (Output(Read.of(FIRST_INPUT + 1), 1),))
    with using(Options(compile=True, threads=threads)):
        return Evaluator(program, 1)


@needs_compiler
def test_the_answer_is_the_same_on_both_back_ends_and_for_any_number_of_threads():
    compiled = means(compile=True, threads=1)
    assert means(compile=True, threads=5).tolist() == compiled.tolist()
    assert means(compile=False) == pytest.approx(compiled, rel=1e-6)


@pytest.mark.parametrize(
    "obstacle",
    [
        "import sys; sys.modules['llvmlite'] = None",
        pytest.param(
            "import errno, llvmlite.binding\n"
            "def refuse(): raise OSError(errno.EPERM, 'cannot allocate executable memory')\n"
            "llvmlite.binding.check_jit_execution = refuse",
            marks=needs_compiler,
        ),
    ],
    ids=["missing", "forbidden"],
)
def test_without_machine_code_the_answer_is_the_same_and_demanding_it_is_an_error(obstacle):
    answer, error = printed(obstacle + SCRIPT).split("\n", 1)
    assert np.array(answer.split(), float) == pytest.approx(means(), rel=1e-6)
    assert error.startswith("ModelError compile=True cannot be met: llvmlite does not work here")


def test_a_regression_imports_neither_llvmlite_nor_scipys_statistics():
    script = """
import sys
from examples import data, statistical_models
print(statistical_models.kidiq.posterior(*[data.load("kidiq")[k] for k in ("kid_score", "mom_iq")]))
print("imported:", *{"llvmlite", "scipy.stats"} & sys.modules.keys())
"""
    assert printed(script).endswith("imported:\n")


@pytest.mark.parametrize("option", [{"compile": "yes"}, {"threads": 0}, {"threads": 1.5}])
def test_a_bad_option_is_named(option):
    with pytest.raises(soga.ModelError, match=f"{next(iter(option))} must be"):
        nonlinear_models.garch.options(**option)


@needs_compiler
@pytest.mark.parametrize(
    "step",
    [
        Map(IDENTITY, 1, (Read.of(4),), (3,)),
        Map(IDENTITY, 1, (Read.of(np.array([-1])),), (3,)),
        Map(IDENTITY, 2, (Read.of(2),), (3,)),
        Map(IDENTITY, 1, (Read(np.zeros(0)),), (3,)),
        Map(
            IDENTITY, 1, (Read(0.0, (), Matrix(np.array([0, 2]), np.array([2]), np.ones(1))),), (3,)
        ),
    ],
    ids=["a slot", "a table of slots", "a store", "a short table", "a matrix"],
)
def test_an_index_out_of_range_never_reaches_machine_code(step):
    with pytest.raises(IndexError):
        evaluator(step)(np.ones((1, 3)))


@needs_compiler
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_machine_code_within_a_second(threads):
    sines = Formula.of(lambda x: [np.sin(np.sin(np.sin(x)))], 1)
    work = evaluator(Map(sines, 10**4, (Read.of(2),), (3,)), slots=10**5, threads=threads)
    work(np.ones((1, 1)))
    before, start = threading.active_count(), time.monotonic()
    timer = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        work(np.ones((1, 200_000)))  # Over a minute's work.
    assert time.monotonic() - start < 1.1
    timer.join()
    assert threading.active_count() == before
    assert work(np.ones((1, 1)))[0].item() == pytest.approx(np.sin(np.sin(np.sin(1))))


@needs_compiler
def test_threads_that_compile_at_once_get_the_same_answer(monkeypatch):
    expected = means(compile=True).tolist()
    monkeypatch.setattr(jit, "_kept", type(jit._kept)())
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: means(compile=True).tolist(), range(4))) == [expected] * 4


def _in_a_child(results):
    results.put(means(compile=True).tolist())


@needs_compiler
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_uses_its_parents_code():
    expected, context = means(compile=True).tolist(), multiprocessing.get_context("fork")
    child = context.Process(target=_in_a_child, args=(results := context.Queue(),))
    child.start()
    assert results.get(timeout=30) == expected
    child.join()


@needs_compiler
def test_a_compiled_model_and_its_posterior_travel_between_processes():
    model, arguments = nonlinear_models.garch.options(compile=True), posteriordb.garch()
    here = model.posterior(*arguments)
    (there,) = joblib.Parallel(2)([joblib.delayed(model.posterior)(*arguments)])
    assert there.mean() == pytest.approx(pickle.loads(pickle.dumps(here)).mean(), rel=1e-9)


@needs_compiler
def test_old_code_is_freed_but_not_while_a_program_holds_it(monkeypatch):
    monkeypatch.setattr(jit, "_kept", type(jit._kept)())
    monkeypatch.setattr(jit, "_KEPT", 3)

    def polynomial(degree):
        formula = Formula.of(lambda x: [sum(x * (2.0 + k) for k in range(degree))], 1)
        work = evaluator(Map(formula, 1, (Read.of(2),), (3,)))
        assert work(np.ones((1, 1)))[0].item() == sum(range(2, 2 + degree))
        return work

    held, owners = polynomial(1), []
    for degree in range(2, 12):
        polynomial(degree)
        owners.append(weakref.ref(next(reversed(jit._kept.values())).owner))
    gc.collect()
    assert sum(owner() is not None for owner in owners) <= 3
    assert held(np.ones((1, 1)))[0].item() == 2
