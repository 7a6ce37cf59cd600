# @package _global_
# The loop for the Helsinki Tomography Challenge 2022, tuned on generated discs. It needs the extra `train`.
defaults:
  - override /geometry: fan
  - override /noise: poisson
  - override /model: loop
  - override /data: parts
data:
  features: [holes, holes, holes, holes, walls, walls, walls, walls, walls, lattices]
  outlines: [disc]
  width: [0.91, 0.935]
  train_size: 100000
  validation_size: 8
  test_size: 32
geometry:  # The challenge's, in mm, with the cells binned by 4.
  _target_: learnfbp.FanGeometry
  image_size: 128
  angles: 64
  arc: 60
  detectors: 140
  source_axis: 410.66
  source_detector: 553.74
  curved: false
  detector_spacing: 0.8
  pixel_size: 0.593289
noise:
  photons: 200000
  attenuation: 0.03  # Of acrylic, per mm.
vary:
  arc: [27, 90]
  dose: [0.3, 3]
  blur: [0.2, 0.55]
  hardening: [-0.05, 0.45]
  rings: [0, 0.001]
batch_size: 1
trainer:
  devices: 2
  max_time: "00:00:17:00"
loss:
  _target_: torch.nn.MSELoss
fit:
  steps: 10000
optimizer:
  _target_: pytorch_optimizer.SOAP
  lr: 0.002
  weight_decay: 0.01
  precondition_frequency: 20
compare: [auto, loop]
