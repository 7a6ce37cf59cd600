"""Judge models on a scan that has no ground truth: make pairs from the scan, score on them, and select."""

from learnfbp.validation.added_noise import ADDED, AddedNoise
from learnfbp.validation.held_views import Fold, HeldOutViews, Part, fold_numbers
from learnfbp.validation.loop_check import Checked, checked_blur, checked_loop, checked_shares
from learnfbp.validation.residual import Residual, field_of_view, power_of
from learnfbp.validation.scoring import HELD_SIDE, held_out, held_out_errors, is_clear_gain
from learnfbp.validation.splitting import FOLDS, split_views, why_no_split

__all__ = [
    "ADDED",
    "FOLDS",
    "HELD_SIDE",
    "AddedNoise",
    "Checked",
    "Fold",
    "HeldOutViews",
    "Part",
    "Residual",
    "checked_blur",
    "checked_loop",
    "checked_shares",
    "field_of_view",
    "fold_numbers",
    "held_out",
    "held_out_errors",
    "is_clear_gain",
    "power_of",
    "split_views",
    "why_no_split",
]
