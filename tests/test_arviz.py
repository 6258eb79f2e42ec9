"""Results on their way to ArviZ."""

import datetime

import numpy as np
import pytest

from tests.support import program

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

NAMES = [
    "chain",
    "draw",
    "draw_1",
    "a / b",
    "a \N{DIVISION SLASH} b",
    "x",
    "x[0]",
    "x_dim_0",
    "-x",
    "_-x",
    " ",
    "",
    "\n",
    "é" * 300,
    "é" * 301,
]


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_every_result_survives_netcdf_whatever_its_name(engine, tmp_path):
    import arviz

    body = "return {name: gauss(i, 0.01, size=2) for i, name in enumerate(names)}"
    program(body, names=NAMES).posterior().to_arviz(20).to_netcdf(tmp_path / "a.nc", engine=engine)
    found = arviz.from_netcdf(tmp_path / "a.nc", engine=engine).posterior
    means = {name: round(float(values.mean())) for name, values in found.data_vars.items()}
    assert sorted(means.values()) == list(range(len(NAMES)))
    assert [means[name] for name in ("draw_1", "x", "x[0]", "x_dim_0")] == [2, 5, 6, 7]


@pytest.mark.parametrize(
    ("labels", "second"),
    [
        (["u", "v"], "v"),
        ([7, 3], 3),
        ([1, "1"], "'1'"),
        ([("u", 1), ("u", 2)], "('u', 2)"),
        ([datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)], "2020-01-02"),
    ],
)
def test_labels_become_coordinates(labels, second, tmp_path):
    import arviz

    post = program("a = gauss([1, 5], 0.01, labels=labels)\nreturn a", labels=labels).posterior()
    post.to_arviz(20).to_netcdf(tmp_path / "a.nc")
    found = arviz.from_netcdf(tmp_path / "a.nc").posterior["a"]
    assert np.allclose(found.sel(a_dim_0=second), 5, atol=0.1)
