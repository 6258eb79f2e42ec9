"""`python -m benchmarks [part ...] [--rows WORD ...]` prints tables; by default, all of them."""

import argparse
import time

from benchmarks.applied import applied
from benchmarks.growth import growth
from benchmarks.machine_code import machine_code
from benchmarks.nuts import nuts
from benchmarks.paper import cuts, paper
from benchmarks.peers import peers
from benchmarks.stanli_peer import stan

PARTS = {
    "stan": stan,
    "applied": applied,
    "machine": machine_code,
    "nuts": nuts,
    "peers": peers,
    "growth": growth,
    "paper": paper,
    "cuts": cuts,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--rows", nargs="+", default=[], help="only rows with one of these words")
    options, start = parser.parse_args(), time.perf_counter()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    for name in options.parts or PARTS:
        PARTS[name](options.rows)
    print(f"\nThis took {time.perf_counter() - start:.0f} s.")
