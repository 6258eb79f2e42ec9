"""One model over many data sets, on a Dask cluster: `python -m examples.many_data_sets`."""

import numpy as np
from dask.distributed import Client, LocalCluster

import soga
from soga import gauss, observe


@soga.model
def level(readings):
    mu = gauss(0, 10)
    observe(gauss(mu, 1, size=len(readings)) == readings)
    return mu


def posteriors(data_sets):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        return client.gather(client.map(level.posterior, data_sets))


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for centre, post in enumerate(posteriors([rng.normal(i, 1, 50) for i in range(8)])):
        print(f"centre {centre}: {post['mu'].mean():.2f} +/- {post['mu'].std():.2f}")
