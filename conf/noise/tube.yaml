_target_: learnfbp.data.TubeNoise
photons: 4096
# Per unit length, for an image value of one. By default the geometry's or 1, unless that does not suit your own images.
attenuation: null
material: water  # Or another name that xraydb knows, such as pmma, aluminum or iron.
kilovolts: 100
filtration: 1.0  # In mm of aluminium.
scatter: 0.0
