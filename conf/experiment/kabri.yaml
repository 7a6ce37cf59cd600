# @package _global_
# The protocol of Kabri et al.: 32,000 images split 64/16/20, a zero start, and Adam at 0.1 on batches of 32.
data:
  train_size: 20480
  validation_size: 5120
  test_size: 6400
batch_size: 32
model:
  interpolation: exact  # The paper's FBP is the transpose of its projector.
fit:
  learning_rate: 0.1
  plain: true
trainer:
  max_epochs: 10
