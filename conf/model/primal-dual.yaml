# @package _global_
model:
  _target_: learnfbp.models.PrimalDual
  iterations: 5
  channels: 16
  memory: 5
batch_size: 4
