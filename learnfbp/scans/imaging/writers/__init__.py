"""Write images as they come, in bounded memory. The output gets its name only when it is whole."""

from learnfbp.scans.imaging.writers.encoding import TYPES, Encoding
from learnfbp.scans.imaging.writers.formats import FORMATS, format_of
from learnfbp.scans.imaging.writers.target import (
    check_not_mixed,
    deliver,
    holds_already,
    image_output,
    outdated_entries,
)
from learnfbp.scans.imaging.writers.unfinished import Unfinished, folder_for, folders_of
from learnfbp.scans.imaging.writers.volume import Volume

__all__ = [
    "FORMATS",
    "TYPES",
    "Encoding",
    "Unfinished",
    "Volume",
    "check_not_mixed",
    "deliver",
    "folder_for",
    "folders_of",
    "format_of",
    "holds_already",
    "image_output",
    "outdated_entries",
]
