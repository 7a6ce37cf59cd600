_target_: learnfbp.training.Equivariant
weight: 1.0
