"""Python that once meant something else in a model means the same, or is refused."""

import array
import ast
import collections
import dis
import functools
import graphlib
import heapq
import logging
import operator
import queue
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import soga
from soga import bernoulli, gauss
from soga.tracer.replay import bytecode
from tests.support import TRACED, exactly, only, program

__offset = 1.0
_Base__offset = 2.0


class Base:
    __slots__ = ("__count", "__rate")

    def __init__(self):
        self.__rate, self.__count = 3.0, 0

    def reading(self, __gain=1):
        def __scaled(value):
            return value * __gain

        return gauss(__scaled(self.__rate) + __offset, 1)

    def tick(self):
        self.__count += 1
        return self.__count


class Derived(Base):
    def __init__(self):
        super().__init__()
        self.__rate = 100.0


@functools.singledispatch
def describe(value):
    return 0


describe.register(float, lambda value: 1)
describe.register(int, lambda value: 2 + bernoulli(0.5))
describe.register(np.ndarray, lambda value: 4)
describe.register(str, lambda value: 8)


class Describer:
    @functools.singledispatchmethod
    def of(self, value):
        return 0

    @of.register
    def _(self, value: float):
        return 1


NAMES = {
    module.__name__: module
    for module in (
        array,
        collections,
        functools,
        heapq,
        logging,
        operator,
        queue,
        random,
        threading,
    )
} | {"pd": pd, "Derived": Derived, "describe": describe, "Describer": Describer}


def mean_of(body, **names):
    return only(program(body, **NAMES, **names).posterior()).mean()


@pytest.mark.parametrize(
    ("body", "mean"),
    [
        ("return Derived().reading(2)", 8),
        ("d = Derived()\nif bernoulli(0.25):\n    d.tick()\nreturn d.tick()", 1.25),
        ("return describe(gauss(0, 1)) + describe(gauss(0, 1, size=2))", 5),
        ("return describe(bernoulli(0.5))", 2.5),
        ("return describe('a' if bernoulli(0.25) else None)", 2),
        ("return Describer().of(gauss(0, 1))", 1),
        ("a = np.zeros(2)\ntotal = a.sum\na[0] = gauss(3, 1)\nreturn total()", 3),
        ("a = np.zeros(2)\nf = functools.partial(np.sum, a)\na[0] = gauss(3, 1)\nreturn f()", 3),
        ("a = np.zeros(2)\nfill = a.fill\na[0] = gauss(3, 1)\nfill(1)\nreturn a.sum()", 2),
        ("d = {1: 0, 2: 0} if bernoulli(0.25) else {2: 0, 1: 0}\nreturn list(d)[0]", 1.75),
        ("d = {1: 0, 2: 0} if bernoulli(0.25) else {2: 0, 1: 0}\nreturn [*{**d}][0]", 1.75),
        ("d = {'a': 1, 'b': 2} if bernoulli(0.25) else {'b': 2, 'a': 5}\nreturn dict(**d)['a']", 4),
        ("d = {1: 4, 2: 0} if bernoulli(0.25) else {2: 0, 1: 0}\nreturn sum(d.values())", 1),
    ],
)
def test_the_mean_is_that_of_plain_python(body, mean):
    assert mean_of(body) == exactly(mean)


def test_returned_dicts_may_list_their_keys_in_any_order():
    body = "if bernoulli(0.25):\n    return {'a': 4, 'b': 0}\nreturn {'b': 4, 'a': 0}"
    assert program(body).posterior().mean() == {"a": exactly(1), "b": exactly(3)}


CHANGES = [
    ("np.array([5.0, 1.0])", "np.clip(a, 0, 1, a)", "a[0]"),
    ("np.array([5.0, 1.0])", "a.clip(0, 1, a)", "a[0]"),
    ("np.array([5.0, 1.0])", "np.cumsum(a, 0, None, a)", "a[1]"),
    ("np.array([5.0, 1.0])", "np.ndarray.sort(a)", "a[0]"),
    ("np.array([5.0, 1.0])", "np.add.at(a, [0, 0], 1)", "a[0]"),
    ("np.array([5.0, 1.0])", "special.expit(a, a)", "a[0]"),
    ("np.array([5.0, 1.0])", "np.negative(a[1:], out=(a[1:],))", "a[1]"),
    ("np.arange(9000.0)", "np.put(a, 0, 7)", "a[0]"),
    ("np.array([5, 1], np.int16)", "a.byteswap(True)", "a[0]"),
    ("[5, 1]", "heapq._heapify_max(a) or heapq.heappushpop(a, 7)", "a[0]"),
    ("[5, 1]", "operator.methodcaller('reverse')(a)", "a[0]"),
    ("[5, 1]", "a.__init__([2, 3])", "a[0]"),
    ("{'k': [5, 1]}", "operator.iconcat(a['k'], [1])", "len(a['k'])"),
    ("collections.Counter(k=2)", "a.subtract('k')", "a['k']"),
    ("Derived()", "object.__setattr__(a, '_Base__rate', 0.0)", "a._Base__rate"),
]


@pytest.mark.parametrize(("start", "change", "read"), CHANGES)
def test_a_library_call_changes_its_argument_on_its_own_path_only(start, change, read):
    scope = {"np": np, "special": special, **NAMES}
    scope["a"] = eval(start, scope)
    before = eval(read, scope)
    eval(change, scope)
    after = eval(read, scope)
    assert before != after
    body = f"a = {start}\nif bernoulli(0.25):\n    {change}\nreturn {read}"
    assert mean_of(body) == exactly(0.75 * before + 0.25 * after)


@pytest.mark.parametrize(
    ("body", "mean"),
    [
        ("a = [1]\nheapq.heappush(a, randint(0, 3))\nreturn len(a) + a[0]", 2.75),
        ("a = [0]\nheapq.heappush(a, gauss(3, 1))\nreturn len(a) + sum(a)", 5),
        ("a = [2]\nheapq.heappushpop(a, gauss(9, 1))\nreturn a[0]", 9),
        ("a = [0]\noperator.setitem(a, 0, gauss(3, 1))\nreturn a[0]", 3),
        ("q = queue.Queue()\nq.put(randint(0, 3))\nreturn q.qsize() + q.get()", 2.5),
        ("a = collections.UserList()\na.append(randint(0, 3))\nreturn len(a) + a[0]", 2.5),
        ("a = gauss(3, 1, size=2)\nif bernoulli(0.5):\n    np.put(a, 0, 1)\nreturn a[0]", 2),
        ("if bernoulli(0.5):\n    logging.getLogger('a').debug('b')\nreturn 1", 1),
    ],
)
def test_a_change_with_random_values_is_made_once(body, mean):
    assert mean_of(body) == pytest.approx(mean, abs=1e-3)


@pytest.mark.parametrize(
    ("make", "change", "read"),
    [
        (lambda: bytearray(2), "a.extend(b'1')", len),
        (lambda: array.array("d", [1]), "a.fromlist([2.0])", len),
        (queue.Queue, "a.put(1)", queue.Queue.qsize),
        (lambda: collections.UserList([1]), "a.clear()", len),
        (lambda: pd.DataFrame({"x": [1.0]}), "a.insert(0, 'y', 2)", lambda a: a.shape[1]),
        (lambda: pd.Series([1.0, np.nan]), "a.pop(0)", len),
    ],
)
def test_data_that_cannot_be_joined_are_run_and_left_as_they_were(make, change, read):
    data, changed = make(), make()
    exec(change, {"a": changed})
    body = f"if bernoulli(0.25):\n    {change}\nreturn read(a)"
    with pytest.raises(soga.ModelError, match="some paths only"):
        program(body, a=data, read=read).options(**TRACED).posterior()
    assert mean_of(body, a=data, read=read) == exactly(0.25 * read(changed) + 0.75 * read(make()))
    assert read(data) == read(make())


def test_numpy_does_not_store_random_values_unseen():
    body = "a = np.zeros(2)\nnp.putmask(a, [True, False], randint(0, 2, size=2))\nreturn a"
    assert mean_of(body) == exactly([1, 0])
    with pytest.raises(soga.ModelError, match="Assign to the items"):
        program("np.put(np.zeros(2), 0, gauss(0, 1))").options(**TRACED).posterior()


def test_a_librarys_change_to_a_global_is_undone():
    data = np.arange(9000.0)
    assert mean_of("np.clip(a, 0, 1, a)\nreturn a[5]", a=data) == 1
    assert data[5] == 5


@pytest.mark.parametrize(
    "call",
    [
        "pd.Series([1, 2]).sample(1).iloc[0]",
        "random.sample([1, 2], 1)[0]",
        "stats.gaussian_kde([1, 2, 4]).resample(1)[0, 0]",
        "stats.qmc.Halton(1).random(1)[0, 0]",
        "list(map(random.expovariate, [1]))[0]",
        *["stats.Normal().sample()"] * hasattr(stats, "Normal"),
    ],
)
def test_a_library_that_draws_once_is_pointed_out(call):
    with pytest.warns(soga.SogaWarning, match="drawn once"):
        mean_of(f"return {call}")


@soga.model
def same(y):
    return y


BOX = [0]


@soga.model
def boxed():
    return BOX[0]


@pytest.mark.parametrize(
    "body",
    [
        "return same.posterior(bernoulli(0.5))['y'].mean()",
        "return same.prior(y=[gauss(0, 1)])['y'].mean()",
        "BOX[0] = bernoulli(0.5)\nreturn boxed.posterior()['BOX[0]'].mean()",
    ],
)
def test_inference_from_a_models_random_values_is_never_traced(body):
    with pytest.raises(soga.ModelError, match="inferred inside a model"):
        program(body, same=same, boxed=boxed, BOX=BOX).options(**TRACED).posterior()


def test_inference_from_plain_values_may_run_inside_a_model():
    inner, name = soga.model(noisy), "soga.gauss(mu, 1)"
    assert mean_of(
        "return gauss(inner.posterior(3)[name].mean(), 1)", inner=inner, name=name
    ) == exactly(3)


def noisy(mu):
    return soga.gauss(mu, 1)


class Worker(threading.Thread):
    def run(self):
        self.value = noisy(0)


def guarded(work):
    try:
        thread = threading.Thread(target=lambda: work(0))
    finally:
        thread.start()
        thread.join()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize(
    "body",
    [
        "with Pool(2) as pool:\n    return sum(pool.map(noisy, [0, 0]))",
        "with Pool(2) as pool:\n    return pool.submit(lambda: gauss(0, 1)).result()",
        "with Pool(2) as pool:\n    return pool.submit(Derived().reading).result()",
        "threading.Thread(target=observe, args=[False]).start()\nreturn 1",
        "w = Worker()\nw.start()\nw.join()\nreturn w.value",
        "guarded(lambda mu: observe(gauss(mu, 1) > 0))\nreturn 1",
    ],
)
def test_draws_in_another_thread_are_refused(body):
    with pytest.raises(soga.ModelError, match="another thread"):
        mean_of(body, Pool=ThreadPoolExecutor, noisy=noisy, Worker=Worker, guarded=guarded)


def double(x):
    return 2 * x


def test_plain_work_may_go_to_another_thread():
    body = "with Pool(2) as pool:\n    return gauss(sum(pool.map(double, [1, 2])), 1)"
    assert mean_of(body, Pool=ThreadPoolExecutor, double=double) == exactly(6)


def test_a_model_in_a_worker_sees_that_threads_own_objects():
    local = threading.local()

    def work(mu):
        local.mu = mu
        return mean_of("return gauss(local.mu, 1)", local=local), noisy(100 * mu) > 50

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, [1, 2])) == [(1, True), (2, True)]


async def coroutine():
    return gauss(0, 1)


async def stream():
    yield gauss(0, 1)


def generator():
    yield gauss(0, 1)


@pytest.mark.parametrize(
    "function",
    [
        coroutine,
        stream,
        generator,
        lambda: coroutine(),
        lambda: generator(),
        lambda: map(noisy, [0]),
    ],
)
def test_a_model_whose_work_is_put_off_is_refused(function):
    with pytest.raises(soga.ModelError, match=r"yield"):
        soga.model(function).posterior()


def test_large_logits_do_not_overflow():
    body = "return special.softmax(np.array([900.0, 0]) * (1 - 2 * bernoulli(0.25)))[0]"
    assert mean_of(body) == exactly(0.75)
    for order in (2, "auto"):
        m = program("return special.logsumexp(gauss(0, 0.01) + np.array([800, 801]))")
        found = only(m.options(order=order).posterior()).mean()
        assert found == pytest.approx(np.logaddexp(800, 801), abs=1e-3)


def test_a_curve_through_fixed_points_takes_a_continuous_value():
    mean = mean_of("return np.interp(uniform(-1, 3), [0, 1, 2], [0, 2, 1])")
    assert mean == pytest.approx((0 + 1 + 1.5 + 1) / 4, abs=0.02)


def instructions(*steps):
    """Instructions from `(name, value, text)`, with the other fields of a real one."""
    real = next(iter(dis.get_instructions(double)))
    return [
        real._replace(opname=name, arg=v if type(v) is int else 0, argval=v, argrepr=text)
        for name, v, text in [*steps, ("RETURN_VALUE", None, "")]
    ]


X, ONE = ("LOAD_FAST_BORROW", "x", "x"), ("LOAD_SMALL_INT", 1, "")


@pytest.mark.parametrize(
    ("steps", "texts"),
    [
        ([X, ONE, ("BINARY_OP", 0, "+")], ["x + 1"]),
        ([X, ONE, ("BINARY_OP", 26, "[]")], ["x[1]"]),
        (
            [("LOAD_FAST_BORROW_LOAD_FAST_BORROW", ("x", "y"), ""), ("BUILD_TUPLE", 2, "")],
            ["(x, y)", "x", "y"],
        ),
        ([X, ("SWAP", 2, ""), ("POP_ITER", None, "")], ["x"]),
        ([X, ONE, ("BINARY_OP", 99, ",")], ["result"]),
        ([X, ("LOAD_FAST_AND_NEGATE", "y", "y")], ["result"]),
        ([X, ("SOMETHING_NEW", None, ""), ONE, ("BINARY_OP", 0, "+")], ["result"]),
    ],
)
def test_newer_bytecodes_give_the_right_name_or_none(steps, texts):
    assert bytecode.returned_by(instructions(*steps)) == texts


@pytest.mark.parametrize(
    ("body", "names"),
    [
        ("return x + 5 or y", {"result", "x + 5"}),
        ("with soga.order(2):\n        return x", {"result", "x"}),
        ("for _ in range(2):\n        return x", {"x"}),
    ],
)
def test_a_result_without_source_never_takes_another_values_name(body, names):
    scope = {"soga": soga}
    exec(f"def m():\n    x, y = soga.bernoulli(0.5), 2\n    {body}", scope)
    assert set(soga.model(scope["m"]).posterior().names) <= names


def run_script(text, folder):
    (folder / "script.py").write_text(text)
    prefix = (
        f"import runpy, sys; sys.path = {sys.path}; runpy.run_path('script.py', None, '__main__')"
    )
    done = subprocess.run(
        [sys.executable, "-c", prefix], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_endless_recursion_in_a_worker_thread_is_a_limit(tmp_path):
    text = """
import functools, soga
from concurrent.futures import ThreadPoolExecutor
@functools.cache
def endless(n):
    return endless(n + 1)
class Loop:
    def __neg__(self):
        return -self
with ThreadPoolExecutor(2) as pool:
    for function in (lambda: endless(0), lambda: -Loop()):
        error = pool.submit(soga.model(function).posterior).exception()
        assert isinstance(error, soga.LimitError), error
"""
    run_script(text, tmp_path)


def test_a_scripts_model_reaches_a_worker_that_does_not_run_the_script(tmp_path):
    pytest.importorskip("cloudpickle")
    text = """
import cloudpickle, os, pickle, subprocess, sys, soga
def step():
    return soga.bernoulli(0.25)
@soga.model
def walk(n):
    return step() + walk(n - 1) if n else 0
assert abs(sum(pickle.loads(pickle.dumps(walk)).posterior(2).mean().values()) - 0.5) < 1e-9
sent = cloudpickle.dumps(walk.options(max_paths=2))
os.remove("script.py")
work = f"import pickle, sys; sys.path = {sys.path}; m = pickle.load(sys.stdin.buffer)\\n"
work += "assert abs(sum(m.posterior(20).mean().values()) - 5) < 1e-9"
subprocess.run([sys.executable, "-c", work], input=sent, check=True)
"""
    run_script(text, tmp_path)


def test_the_tracers_modules_are_in_no_circle_even_for_a_type_checker():
    root = Path(soga.__file__).parents[1]
    files = {
        ".".join(path.relative_to(root).with_suffix("").parts): path
        for path in root.glob("soga/tracer/**/*.py")
    }
    imports = {
        name: {
            module
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for module in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if module in files
        }
        for name, path in files.items()
    }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("soga.tracer.tracer") < order.index("soga.tracer.interpreter")
