_target_: learnfbp.training.Recorrupted
