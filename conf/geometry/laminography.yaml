# @package _global_
# A flat sample, which the source sees from below. The keys other than `lean` are those of ConeGeometry.
geometry:
  _target_: learnfbp.geometry.laminography
  lean: 30  # In degrees.
  image_size: 48
  slices: 16
  angles: 120
  detectors: null
  rows: 56
  source_axis: 2.5
  source_detector: 5.0
  pixel_size: null
  detector_spacing: null
  axis: null
  middle_row: null
  row_spacing: null
model:
  across_slices: true
