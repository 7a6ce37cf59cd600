# @package _global_
defaults:
  - override /geometry: file
data:
  _target_: learnfbp.measured.Pairs
  scans: ???  # A scan, a pattern such as low/*.h5, or a list.
  better: null  # A better scan for each,
  images: null  # or its image.
  better_options: {}
  options: {}  # Flags of `reconstruct`, as in data.options.axis=295.5.
  slices: null  # In a sample. By default 16 with model.across_slices=true, and else one.
  split: [0.64, 0.16, 0.2]
  train_size: null
  validation_size: null
  test_size: null
