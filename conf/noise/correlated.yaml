_target_: learnfbp.data.CorrelatedNoise
level: null  # By default 0.015, and for your own images a level that suits their values.
length: 2.0  # The correlation length, in cells.
