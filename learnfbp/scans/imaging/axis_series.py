"""One slice at several axes, by which a user can judge the one that was found."""

import numpy as np
import scipy.ndimage
from torch import Tensor

from learnfbp.fbp_plans import faster_interpolation
from learnfbp.geometry import Geometry
from learnfbp.models import FBP

_SHIFTS = (-3, -1, 0, 1, 3)  # In cells.
_SIDE = 160  # Pixels of the part that is shown. In more, a shift of one cell would not show.


def at_several_axes(sinogram: Tensor, plane: Geometry, is_wide: bool) -> dict[float, np.ndarray]:
    """Return the part of the slice that has the strongest edges, for each shift of the axis."""
    images, interpolation = {}, faster_interpolation(plane, 1)
    for shift in _SHIFTS:
        if not shift or 0 <= plane.axis + shift <= plane.detectors - 1:
            fbp = FBP(plane.replace(axis=plane.axis + shift), "hann", interpolation, pad_edges=is_wide)
            images[float(shift)] = fbp(sinogram).numpy()
    side = min(_SIDE, plane.image_size)
    is_seen = np.hypot(*plane.pixel_positions()) < plane.width / 2 - len(_SHIFTS) * plane.pixel_size
    edges = scipy.ndimage.uniform_filter(scipy.ndimage.gaussian_gradient_magnitude(images[0], 1) ** 2 * is_seen, side)
    middles = slice(side // 2, plane.image_size - (side - 1) // 2)
    top, left = np.unravel_index(edges[middles, middles].argmax(), edges[middles, middles].shape)
    return {shift: image[top : top + side, left : left + side] for shift, image in images.items()}
