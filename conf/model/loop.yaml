kind: loop
rounds: null  # By default it chooses them.
pretrained: true  # Start from the weights in the package.
