# @package _global_
# Like a clinical scanner, in metres: a curved detector and a fan of 50 degrees. A null takes the default of the target.
geometry:
  _target_: learnfbp.data.clinical_geometry
  image_size: 256
  angles: 576
  detectors: 368
  source_axis: 0.595
  source_detector: 1.0856
  curved: true
  pixel_size: null
  detector_spacing: null
  axis: null
  attenuation: 81.35858
