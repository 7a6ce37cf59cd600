# @package _global_
model:
  _target_: learnfbp.models.UNet
  channels: 16
  levels: 3
  filter: ram-lak
  learnable: false
batch_size: 8
