# @package _global_
# The second training of the loop's weights in the package. It adds what measured scans have to the first.
defaults:
  - loop-start
data:
  details: 0.1
  parts: 0.08
  seed: 1
  slices: 3
  validation_size: 4
  test_size: 4
geometry:
  image_size: 128
vary:
  views: [8, 300]
  arc: [30, 160]
  fan: [8, 50]
  hardening: [-0.01, 0.03]
  rings: [0, 0.0005]
  share: 0.3
model:
  pretrained: ???  # The filter.npz of experiment=loop-start.
fit:
  steps: 11000
optimizer:
  lr: 0.0004
