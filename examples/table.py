"""The paper's benchmarks: `python -m examples.table [order]`. By default, order 2 and "auto"."""

import sys
import time

from examples.catalogue import PAPER


def table(order):
    print(
        f"\norder={order!r}\n{'model':24}{'target':12}{'value':>12}{'true value':>12}"
        f"{'components':>12}{'ms':>9}"
    )
    for case in PAPER:
        start = time.perf_counter()
        posterior = case.model.options(order=order).posterior(*case.arguments)
        took = 1e3 * (time.perf_counter() - start)
        name = posterior.names[0]
        rows = [
            (target, marginal, f"{mean:.6f}")
            for target, marginal, mean, _ in case.targets(posterior)
        ]
        for target, marginal, true in rows or [(name, posterior[name], "own data")]:
            print(
                f"{case.name:24}{target:12}{marginal.mean():12.6f}{true:>12}{posterior.n_components:12}{took:9.1f}"
            )


if __name__ == "__main__":
    for text in sys.argv[1:] or ["2", "auto"]:
        table(int(text) if text.isdigit() else text)
