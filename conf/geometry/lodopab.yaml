# @package _global_
# The scanner of LoDoPaB-CT, in metres, and the way in which its scans were simulated.
geometry:
  _target_: learnfbp.data.lodopab_geometry
  image_size: 362
  angles: 1000
  detectors: 513
  attenuation: 81.35858
simulation_size: 1000
