# @package _global_
# Three turns of a small laboratory scanner around the unit square. A null takes the default of ConeGeometry.
geometry:
  _target_: learnfbp.ConeGeometry
  image_size: 48
  slices: 16
  angles: 240
  arc: 1080
  pitch: 0.2
  detectors: null
  rows: 12
  source_axis: 2.5
  source_detector: 5.0
  pixel_size: null
  detector_spacing: null
  axis: null
  middle_row: null
  row_spacing: null
  curved: false
model:
  across_slices: true
