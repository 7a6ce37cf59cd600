_target_: learnfbp.training.Splitting
