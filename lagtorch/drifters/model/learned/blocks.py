"""Small blocks of neighbouring steps, which are the factors of the composite likelihood."""

import math

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from lagtorch.drifters.model.steps import DrifterSteps

_BLOCK_SIZE = 64
_MOST_BLOCKS = 160
_THINNINGS = 5
# Large eddies come and go quickly for their size and small ones linger, so no one exchange rate between time and
# distance suits all bands. Neighbours are taken in turn at each of these multiples of the tracers' speed.
_SPEED_FACTORS = (300.0, 10.0, 0.3)
# Tracers on a lattice have neighbours at equal distances. A fixed jitter of this share of their extent ranks those,
# which rounding and the tree's own order would otherwise do.
_JITTER = 1e-10


def draw_blocks(steps: DrifterSteps) -> np.ndarray:
    """Draw the indices `[K, M]` of K blocks of M steps.

    Half of the blocks come from ever thinner samples of the steps, and so show the long scales.
    """
    if len(steps) <= _BLOCK_SIZE:
        return np.arange(len(steps))[None]
    random = np.random.default_rng(0)
    count = min(_MOST_BLOCKS, 2 * len(steps) // _BLOCK_SIZE)
    sizes = [len(steps) // 4**level for level in range(_THINNINGS) if len(steps) // 4**level >= _BLOCK_SIZE]
    blocks = []
    for level, size in enumerate(sizes):
        sample = random.permutation(len(steps))[:size]
        thinned = steps.select(sample)
        points = np.column_stack([thinned.position, (thinned.time - thinned.time.min()) * thinned.speed])
        points += _JITTER * np.ptp(thinned.position, axis=0).max() * np.random.default_rng(1).random(points.shape)
        trees = [KDTree(points * [1, 1, factor]) for factor in _SPEED_FACTORS]
        for centre in range(math.ceil(count / 2 ** min(level + 1, len(sizes) - 1))):
            simultaneous = _nearest(trees[0], np.array([centre]), 2 * _BLOCK_SIZE)[0]
            core = np.concatenate([simultaneous[:4], random.permutation(simultaneous[4:])[:2]])
            # The core, then the nearest neighbours of its steps, then their second nearest, and so on.
            ranked = np.concatenate([_nearest(tree, core, _BLOCK_SIZE) for tree in trees]).T.ravel()
            blocks.append(sample[pd.unique(np.concatenate([core, ranked]))[:_BLOCK_SIZE]])
    return np.array(blocks)


def _nearest(tree: KDTree, indices: np.ndarray, count: int) -> np.ndarray:
    _, found = tree.query(tree.data[indices], min(count, tree.n))
    return np.asarray(found)
