"""CPU kernels for one float32 slice of a fan. As in `single`, neighbouring outputs fill the lanes.

Both directions place a part of the image in float64, and keep only distances within it in float32. They are each
other's transpose to the rounding of float32. Neither applies the rays' gains.
"""
