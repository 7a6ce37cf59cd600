# The unit square of Kabri et al. A null takes the default of ParallelGeometry.
_target_: learnfbp.ParallelGeometry
image_size: 64
angles: 256
detectors: null
pixel_size: null
detector_spacing: null
axis: null
