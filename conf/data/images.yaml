_target_: learnfbp.data.ImageFolder
root: ???
split: [0.64, 0.16, 0.2]
train_size: null
validation_size: null
test_size: null
