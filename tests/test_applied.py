"""The applied models against their published answers. `make test-slow` runs the slow ones."""

import re

import numpy as np
import pytest

from examples import applied_models

QUICK = {"surgical", "losses", "prophet", "regimes", "horseshoe"}


def case(model):
    marks = () if model.__name__ in QUICK else pytest.mark.slow
    return pytest.param(model, id=model.__name__, marks=marks)


@pytest.mark.parametrize("model", list(map(case, applied_models.MODELS)))
def test_it_is_answered_by_default_with_no_warning(model):
    arguments, truth = applied_models.published(model.__name__) or pytest.skip("no published data")
    posterior = model.posterior(*arguments)
    for key, (mean, std, draws) in truth.items():
        name, *place = re.findall(r"\w+", key)
        own = np.array([posterior[name].mean(), posterior[name].std()])[:, *map(int, place)]
        assert own == pytest.approx([mean, std], abs=std * (0.06 + 3 / draws**0.5)), key
