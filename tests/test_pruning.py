"""Choosing components to merge."""

import numpy as np

from soga.semantics.block import Block
from soga.semantics.pruning import runnalls_labels


def test_merging_stops_when_each_group_is_one_component():
    groups = np.arange(200) // 2
    block = Block.of([0], np.zeros(200), np.arange(200.0)[:, None], np.ones((200, 1, 1)))
    assert runnalls_labels(block, groups, 16).tolist() == groups.tolist()
