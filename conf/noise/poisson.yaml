_target_: learnfbp.data.PoissonNoise
photons: 4096
# Per unit length, for an image value of one. By default the geometry's or 1, unless that does not suit your own images.
attenuation: null
