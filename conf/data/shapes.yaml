_target_: learnfbp.data.Shapes
train_size: 1024
validation_size: 64
test_size: 128
seed: ${seed}
slices: null  # Make volumes with so many slices. By default 16 with model.across_slices=true, and else images.
