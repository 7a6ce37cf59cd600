_target_: learnfbp.data.Ellipses
train_size: 1536
validation_size: 128
test_size: 512
seed: ${seed}
