_target_: learnfbp.data.LoDoPaB
root: lodopab
observations: null  # Read the official low-dose scans. By default, only with geometry=lodopab.
train_size: null
validation_size: null
test_size: null
