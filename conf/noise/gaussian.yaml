_target_: learnfbp.data.GaussianNoise
level: null  # By default 0.015, and for your own images a level that suits their values.
