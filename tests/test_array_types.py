"""Random arrays convert, slice and rearrange as NumPy's do."""

import itertools

import numpy as np
import pytest

import soga
from tests.support import exactly, only, program

SETUP = "k = randint(0, 2, size=2)\nday = randint(-1, 4)\n"


def by_numpy(body):
    """The mean and variance of `out`, from running NumPy on every outcome."""
    outs = []
    for *k, day in itertools.product(range(3), range(3), range(-1, 5)):
        scope = {"np": np, "k": np.array(k), "day": day}
        exec(body, scope)
        outs.append(np.array(scope["out"], float))
    return np.mean(outs, axis=0), np.var(outs, axis=0)


@pytest.mark.parametrize(
    "body",
    [
        "k[0] = 1.7; out = k",
        "k[1] += day / 2; out = k",
        "k[::-1][:1] = -2.5; out = k",
        "out = 2 * k + 1; out[0] = 0.5",
        "out = k * 1.0; out[0] = 0.5",
        "out = k / 1; out[0] = 0.5",
        "out = k + np.zeros(2); out[0] = 0.5",
        "out = k.astype(float); out[0] = 0.5",
        "out = k.copy(); out.fill(1.5)",
        "out = np.zeros(2, int); out[0] = day; out[1] = 2.5",
        "out = np.zeros(2, int); out[:] = k * -0.75",
        "out = np.zeros(2); out[0] = day; out[1] = 2.5",
        "out = np.zeros(2, bool); out[0] = day; out[1] = 0.5",
        "out = k > 0; out[0] = 7",
        "out = (k * -0.75).astype(int); out[1] = 1.5",
        "out = k.astype(bool).sum()",
        "out = k.dtype == int and (k / 2).dtype == float and (k > 0).dtype == bool",
        "out = np.zeros(4); out[:day] = k[0] + 0.5; out[day:] = 3",
        "out = np.zeros(4, int); out[k[0] : day] = 1.5",
        "out = np.zeros(4); out[:day] = np.arange(4.0)[:day]",
        "out = np.ones(4) * k[0]; out[day:] += 2",
        "out = np.ones(4); out[day:] *= k[1]",
        "out = np.zeros((4, 2)); out[:day, 1] = 1; out[day:] = k",
        "out = np.zeros(4); out[:: k[0] + 1] = day",
        "out = [0, 0, 0]; out[k[0] : k[0] + 1] = [5]",
        "out = np.arange(8.0).reshape(4, 2)[:day, 1].sum()",
        "out = (k * np.arange(12).reshape(2, 3, 2)).transpose(1, 0, 2).flatten('F')",
        "out = (k * np.arange(6).reshape(3, 2)).reshape(2, 3, order='F').swapaxes(0, 1).ravel()",
        "out = (k * np.arange(6).reshape(3, 2)).sum(0)",
        "out = (k * np.arange(4).reshape(2, 2)).diagonal(1)",
        "out = k.clip(max=1) + k.clip(1) + k.item(1)",
        "k.ravel()[0] = 5; k.flatten()[1] = 6; out = k",
    ],
)
def test_the_answer_is_numpys(body):
    out = only(program(f"{SETUP}{body}\nreturn out").posterior())
    mean, variance = by_numpy(body)
    assert out.mean() == exactly(mean)
    assert out.var() == exactly(variance)


def test_adding_fractions_in_place_to_integers_is_refused():
    with pytest.raises(soga.ModelError, match="dtype=float"):
        program(f"{SETUP}k += 0.5\nreturn k").posterior()


def test_a_fraction_among_whole_numbers_of_unknown_type_warns():
    model = program(f"{SETUP}out = np.array([day, day])\nout[0] = 0.5\nreturn out")
    with pytest.warns(soga.SogaWarning, match="dtype"):
        model.posterior()


def test_a_slice_of_another_length_than_its_value_is_an_error():
    with pytest.raises(soga.ModelError, match="broadcast"):
        program(f"{SETUP}out = np.zeros(4)\nout[:day] = [1, 2]\nreturn out").posterior()
