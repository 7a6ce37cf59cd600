compare:
- exact
filter: null
seed: 0
batch_size: 8
simulation_size: null
fit:
  learning_rate: 0.05
  plain: false
  pixel_steps: 200
  exact_tolerance: 1.0e-05
  exact_steps: 200
  method: adam
model:
  interpolation: null
  per_angle: false
  angular_interpolation: false
  kind: bank
  filters: 8
  hidden: 48
trainer:
  max_epochs: 20
  accelerator: cpu
  devices: 1
  num_nodes: 1
data:
  _target_: learnfbp.data.Ellipses
  train_size: 37
  validation_size: 3
  test_size: 11
  seed: 0
noise:
  _target_: learnfbp.data.GaussianNoise
  level: 0.015
geometry:
  _target_: learnfbp.ParallelGeometry
  image_size: 12
  angles: 16
  detectors: null
  pixel_size: null
  detector_spacing: null
  axis: null
