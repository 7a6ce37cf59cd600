"""The formulas of `footprints`, on vectors of distances. Only `single_fan` has a form of its own."""

import math
from typing import Any

from learnfbp.operators.kernels.runtime import inlined
from learnfbp.operators.kernels.simd import Lanes, absolute, fill, is_float32, maximum, minimum, square_root


@inlined
def trapezoid(position: Lanes, unit: float, offset: float, width: float, steepness: Lanes) -> Lanes:
    """Return the trapezoid of height one, at the distance `position * unit + offset`, which is not negative.

    `steepness` is 1 / RAMP. All but one multiply-add is the same for many positions, and is lifted out of loops.
    """
    return minimum(maximum(position * (steepness * -unit) + (steepness * (width / 2 - offset) + 0.5), 0.0), 1.0)


@inlined
def tap_weight(
    fraction: Lanes, unit: float, tap: int, taps: int, pitch: float, width: float, steepness: Lanes
) -> Lanes:
    """Return the weight of one of `taps` samples, `pitch` apart, for positions `fraction * unit` past the first."""
    offset = taps / 2 - 1 - tap
    if offset == -0.5:  # Only the middle one of an odd number of taps can lie on either side.
        return trapezoid(absolute(fraction * unit + offset), pitch, 0.0, width, steepness)
    side = pitch if offset >= 0 else -pitch
    return trapezoid(fraction, side * unit, side * offset, width, steepness)


@inlined
def swept_ramp(across: Lanes, sweep: float, ramp: float) -> Lanes:
    """Return RAMP for pixels that lie `across` cells along the ray from the axis, as the view turns by `sweep`."""
    return minimum(maximum(absolute(across) * sweep, ramp), 1.0)


@inlined
def keys(distance: Lanes) -> Lanes:
    """Return Keys' cubic with a = -1/2, as a sum of two pieces that each vanish beyond their own range."""
    inner = maximum(1.0 - distance, 0.0)
    outer = minimum(maximum(2.0 - distance, 0.0), 1.0)
    return inner * (0.5 + inner * (2.0 - 1.5 * inner)) + 0.5 * outer * outer * (outer - 1.0)


# Taylor series, from the highest power down. They are exact in float64 up to 80 degrees, and up to a tangent of 0.42.
_SINE = tuple((-1) ** term / math.factorial(2 * term + 1) for term in reversed(range(11)))
_COSINE = tuple((-1) ** term / math.factorial(2 * term) for term in reversed(range(11)))
_ARCTANGENT = tuple((-1) ** term / (2 * term + 1) for term in reversed(range(20)))
_WIDEST = 1.4
CLOSEST = 1e-3  # Pixels that only fill a tile may lie behind the source. They count as this near to it.


@inlined
def _series(square: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """Float32 needs only the lower half of the terms."""
    total = fill(0.0, square)
    for index in range(len(coefficients) // 2 if is_float32(square) else 0, len(coefficients)):
        total = total * square + coefficients[index]
    return total


@inlined
def sine_and_cosine(angle: Lanes) -> tuple[Lanes, Lanes]:
    """Return the sine and the cosine. Angles are clipped to 80 degrees, beyond which no detector reaches."""
    angle = minimum(maximum(angle, -_WIDEST), _WIDEST)
    return angle * _series(angle * angle, _SINE), _series(angle * angle, _COSINE)


@inlined
def arctangent(aside: Lanes, ahead: Lanes, distance: Lanes) -> Lanes:
    """Return the angle of a point with `ahead` above zero. It is halved twice, so that the series converges fast."""
    further = ahead + distance
    tangent = aside / (further + square_root(further * further + aside * aside))
    return 4.0 * tangent * _series(tangent * tangent, _ARCTANGENT)


@inlined
def fan_shadow(
    right: Lanes, up: Lanes, cos: Any, sin: Any, rays: Any, variant: Any
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return `aside` and `ahead` of `fan`, one over the distance that FBP weights by, and the cells from the axis."""
    aside, ahead = right * cos + up * sin, maximum(up * cos - right * sin + rays.source, CLOSEST)
    if len(variant.curved):
        distance = square_root(aside * aside + ahead * ahead)
        return aside, ahead, 1.0 / distance, arctangent(aside, ahead, distance) * (1 / rays.pitch)
    nearness = 1.0 / ahead
    return aside, ahead, nearness, aside * nearness * (1 / rays.pitch)
