_target_: learnfbp.data.PoissonNoise
photons: 4096
attenuation: ${oc.select:geometry.attenuation,1.0}  # Per unit length, for an image value of one.
