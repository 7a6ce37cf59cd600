_target_: learnfbp.data.LoDoPaB
root: lodopab
observations: false  # true reads the official low-dose scans, at their own geometry.
train_size: null
validation_size: null
test_size: null
