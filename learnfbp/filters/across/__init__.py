"""Filters across the slices of a volume.

An object continues from slice to slice, and most of the noise does not. `auto` measures both (`analysis`), solves for
the best weights of the neighbouring slices (`weights`), and applies them (`mixing`). A filter that is fixed or learned
has a window in both frequencies instead (`window`).
"""
