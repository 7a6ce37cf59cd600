# @package _global_
# The training of the loop's weights in the package. It sees only generated samples, and needs the extra `train`.
defaults:
  - override /noise: poisson
  - override /model: loop
  - override /data: shapes
data:
  train_size: 200000
  validation_size: 16
  test_size: 32
  slices: 5
geometry:
  image_size: 80
  angles: 24
noise:
  photons: 1000
  attenuation: 2.0
vary:
  dose: [0.2, 500]
  blur: [0.3, 1.0]
  views: [6, 200]
  arc: [75, 160]
  share: 0.27
model:
  across_slices: true
  pretrained: false
batch_size: 1
fit:
  steps: 26000
optimizer:
  _target_: pytorch_optimizer.SOAP
  lr: 0.002
  weight_decay: 0.01
  precondition_frequency: 20
compare: [auto]
