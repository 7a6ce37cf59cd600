_target_: learnfbp.data.Volumes
root: ???
slices: 16  # In a block. A cone takes geometry.slices.
split: [0.64, 0.16, 0.2]
train_size: 256
validation_size: null
test_size: 64
