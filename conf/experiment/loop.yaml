# @package _global_
# The second training of the loop's weights in the package. It adds what measured scans have to the first.
defaults:
  - loop-start
data:
  details: 0.2
  parts: 0.12
  seed: 1
vary:
  arc: [30, 160]
  fan: [8, 50]
  hardening: [-0.03, 0.08]
  rings: [0, 0.002]
model:
  pretrained: ???  # The filter.npz of experiment=loop-start.
fit:
  steps: 34000
optimizer:
  lr: 0.0012
