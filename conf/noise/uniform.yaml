_target_: learnfbp.data.UniformNoise
level: 0.015
