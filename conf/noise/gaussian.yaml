_target_: learnfbp.data.GaussianNoise
level: 0.015
