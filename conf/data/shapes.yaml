_target_: learnfbp.data.Shapes
train_size: 1024
validation_size: 64
test_size: 128
seed: ${seed}
slices: null  # Make volumes with so many slices. By default 16 with model.across_slices=true, and else images.
details: 0.0  # The chance of a lattice, and of a fine texture. Faint specks are three times as likely.
parts: 0.0  # The share of samples that are made parts, as in data=parts.
faces: 0.0  # The share of volumes that end in a level face, with air above it.
