kind: svd
decomposition: null  # dense or disc. By default dense for small images, and disc for large ones.
