_target_: learnfbp.data.Parts
materials: [1.0]  # The body's value, and those of any inserts.
features: [holes, walls, lattices]
outlines: [disc, box, blob]
width: [0.6, 0.95]  # Of the body, as shares of the image.
masks: null  # A folder of pictures of your own parts, in place of the three keys above.
train_size: 4096
validation_size: 32
test_size: 64
seed: ${seed}
slices: null  # Make volumes with so many slices. By default 16 with model.across_slices=true, and else images.
