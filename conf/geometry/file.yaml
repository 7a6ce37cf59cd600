# The rays of a scan or of a filter file. With data=pairs and data=scans, it is by default the first scan.
_target_: learnfbp.measured.geometry_of
path: ${oc.select:data.scans,null}
image_size: null
pixel_size: null
options: ${oc.select:data.options,null}
