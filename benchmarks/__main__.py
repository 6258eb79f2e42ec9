"""`python -m benchmarks [peers] [paper] [cuts] [growth]` prints tables; by default, all."""

import sys

from benchmarks.growth import growth
from benchmarks.peers import cuts, paper, peers

PARTS = {"growth": growth, "paper": paper, "cuts": cuts, "peers": peers}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
