# @package _global_
# Tunes the shipped loop on generated scans with what measured ones have: fans, short arcs, hardening and rings.
defaults:
  - loop
data:
  details: 0.07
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
  hardening: [-0.015, 0.015]
  rings: [0, 0.0003]
  share: 0.42
model:
  pretrained: true
fit:
  steps: 24000
optimizer:
  lr: 0.0007
