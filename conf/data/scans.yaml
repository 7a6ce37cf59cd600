# @package _global_
defaults:
  - override /geometry: file
  - override /model: bank
  - override /fit: self-supervised
data:
  _target_: learnfbp.measured.Scans
  scans: ???  # A scan, a pattern such as low/*.h5, or a list.
  options: {}  # Flags of `reconstruct`, as in data.options.axis=295.5.
  slices: null  # In a sample. By default 16 with model.across_slices=true, and else one.
  train_size: null
  validation_size: null
  test_size: null
