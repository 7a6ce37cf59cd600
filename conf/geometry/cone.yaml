# A small laboratory scanner around the unit square. A null takes the default of ConeGeometry.
_target_: learnfbp.ConeGeometry
image_size: 64
slices: 16
angles: 120
detectors: null
rows: 24
source_axis: 2.5
source_detector: 5.0
pixel_size: null
detector_spacing: null
axis: null
middle_row: null
row_spacing: null
roll: 0.0
curved: false
