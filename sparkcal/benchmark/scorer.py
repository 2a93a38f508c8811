"""Scores a LightGBM model on coded features by table lookups (after QuickScorer, Lucchese et al. 2015).

For each feature and code, a byte per tree marks the leaves that the code can still reach. The AND
over features leaves one bit, the row's leaf. docs/performance.md has the timings that justify this.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sparkcal.benchmark.lightgbm_library import ALL_CORES, lightgbm_library, load_lightgbm
from sparkcal.core.arrays import Flags, Floats, Integers
from sparkcal.core.conditions.binning import Binning, tree_matrix

_LEAVES = 8  # the most that a tree may have: one for each bit of a byte
_TREES_PER_LOOKUP = 4
_LEAF_COMBINATIONS = _LEAVES**_TREES_PER_LOOKUP
_CHUNK_BYTES = 262_144
# A de Bruijn multiplier: the top three bits of (1 << leaf) * 0x1D differ for each of the eight leaves.
# Those three bits are the leaf's slot in the tables of leaf values.
_DE_BRUIJN = np.uint8(0x1D)
_SLOT_OF_LEAF = [((0x1D << leaf) & 0xFF) >> 5 for leaf in range(_LEAVES)]


def _goes_left(node: dict[str, Any], values: Floats) -> Flags:
    """Whether a node of LightGBM's dumped tree sends each value to its left child."""
    if node["decision_type"] == "==":
        return np.isin(values, [int(level) for level in str(node["threshold"]).split("||")])
    missing = np.isnan(values)
    left = np.where(missing, 0.0, values) <= node["threshold"]
    return np.where(missing, node["default_left"], left) if node["missing_type"] == "NaN" else left


class Scorer:
    """Computes raw scores from feature codes, equal to those of `Booster.predict(raw_score=True)`.

    A model with a tree of more than eight leaves, as past depth 3, is scored by LightGBM itself.
    """

    def __init__(self, model: str, binnings: Sequence[Binning]) -> None:
        # Executors get the finished tables, and need not load LightGBM.
        trees = load_lightgbm().Booster(model_str=model).dump_model()["tree_info"]
        self._binnings = binnings
        self._deep_model = model if any(tree["num_leaves"] > _LEAVES for tree in trees) else None
        if self._deep_model:
            return
        padded_trees = _TREES_PER_LOOKUP * (len(trees) // _TREES_PER_LOOKUP + 1)  # padding scores zero
        self._leaf_values = np.zeros((padded_trees, _LEAVES))  # by tree and slot
        self._all_leaves = np.ones(padded_trees, np.uint8)  # by tree: a bit for each leaf that it has
        self._reachable: dict[int, Integers] = {}  # by feature, code and tree: a bit for each leaf within reach
        for position, tree in enumerate(trees):
            self._all_leaves[position] = self._add_node(position, tree["tree_structure"])

    def _add_node(self, tree: int, node: dict[str, Any]) -> int:
        """Enters a node and its descendants in the tables, and returns the bits of the leaves under it."""
        if "leaf_value" in node:
            leaf = node.get("leaf_index", 0)
            self._leaf_values[tree, _SLOT_OF_LEAF[leaf]] = node["leaf_value"]
            return 1 << leaf
        left, right = self._add_node(tree, node["left_child"]), self._add_node(tree, node["right_child"])
        feature = node["split_feature"]
        binning = self._binnings[feature]
        if feature not in self._reachable:
            self._reachable[feature] = np.full((binning.size, len(self._all_leaves)), 0xFF, np.uint8)
        ruled_out = np.where(_goes_left(node, binning.tree_values()), right, left).astype(np.uint8)
        self._reachable[feature][:, tree] &= ~ruled_out
        return left | right

    @cached_property
    def _four_tree_sums(self) -> Floats:
        """For each group of four trees, the sum of their leaf values for all 4,096 combinations of slots."""
        first, second, third, fourth = (
            self._leaf_values[offset::_TREES_PER_LOOKUP] for offset in range(_TREES_PER_LOOKUP)
        )
        low_pairs = (second[:, :, None] + first[:, None, :]).reshape(-1, _LEAVES**2)
        high_pairs = (fourth[:, :, None] + third[:, None, :]).reshape(-1, _LEAVES**2)
        return (high_pairs[:, :, None] + low_pairs[:, None, :]).ravel()

    def __getstate__(self) -> dict[str, Any]:
        """Leaves the large table of sums out of a pickle. Each executor builds it again."""
        return {name: value for name, value in vars(self).items() if name != "_four_tree_sums"}

    def __call__(self, codes: Sequence[Integers]) -> Floats:
        rows = len(codes[0])
        if not rows:
            return np.empty(0)
        if self._deep_model:
            with lightgbm_library(ALL_CORES) as lightgbm:
                booster = lightgbm.Booster(model_str=self._deep_model)
                return np.asarray(booster.predict(tree_matrix(self._binnings, codes), raw_score=True))
        scores = np.empty(rows)
        chunk_rows = max(_CHUNK_BYTES // len(self._all_leaves), 1)
        for start in range(0, rows, chunk_rows):
            chunk = slice(start, start + chunk_rows)
            scores[chunk] = self._score_chunk([column[chunk] for column in codes])
        return scores

    def _score_chunk(self, codes: Sequence[Integers]) -> Floats:
        leaves = np.tile(self._all_leaves, (len(codes[0]), 1))
        for feature, reachable in self._reachable.items():
            leaves &= reachable.take(codes[feature], axis=0)
        leaves *= _DE_BRUIJN
        packed = leaves.view("<u4")  # four trees at a time: their 3-bit slots move together into 12 bits
        packed = (packed >> 5) & 0x07070707
        packed = (packed | (packed >> 5)) & 0x003F003F
        packed = (packed | (packed >> 10)) & 0x0FFF
        packed += np.arange(packed.shape[1], dtype=np.uint32) * _LEAF_COMBINATIONS
        return self._four_tree_sums.take(packed, mode="wrap").sum(axis=1)
