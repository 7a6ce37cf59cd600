"""Judge models on a scan that has no ground truth: make pairs from the scan, score on them, and select."""

from learnfbp.validation.added_noise import ADDED, AddedNoise
from learnfbp.validation.scoring import HELD_SIDE, held_out, held_out_errors, is_clear_gain

__all__ = ["ADDED", "HELD_SIDE", "AddedNoise", "held_out", "held_out_errors", "is_clear_gain"]
