_target_: learnfbp.data.CorrelatedNoise
level: 0.015
length: 2.0  # The correlation length, in cells.
