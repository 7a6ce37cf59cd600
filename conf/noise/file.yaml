# @package _global_
# The noise, the blur and the scale of values of a scan: by default, of the one that gives the geometry.
noise:
  _target_: learnfbp.measured.noise_of
  path: ${oc.select:geometry.path,null}
  options: ${oc.select:geometry.options,null}
vary:
  turns: true
