"""Conjugate gradients and power iteration, for linear operators that are given as functions."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

Vector = TypeVar("Vector")
Operator = Callable[[Tensor], Tensor]


class Iterate(NamedTuple):
    """The state after a step of conjugate gradients.

    Attributes:
        solution: x.
        residual: b - M x.
        gain: By how much the step has lowered x^T M x - 2 b^T x, or |M x - b|^2 in least squares.
    """

    solution: Tensor
    residual: Tensor
    gain: Tensor


def conjugate_gradients(
    matrix: Operator,
    right_side: Tensor,
    precondition: Operator = lambda descent: descent,
    transpose: Operator | None = None,
    is_batch: bool = False,
) -> Iterator[Iterate]:
    """Solve M x = b from x = 0, for a symmetric M with no negative eigenvalue. The caller decides when to stop.

    With a `transpose`, M may be any matrix, and |M x - b|^2 is minimised. That is CGLS, which keeps the residual in the
    space of b, and so loses fewer digits than the normal equations do.

    Args:
        matrix: Returns M x. Each step calls it once.
        right_side: b.
        precondition: Applies an approximate inverse of M, or of M^T M in least squares.
        transpose: Returns M^T y.
        is_batch: Whether the first dimension counts separate problems.
    """

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(tuple(range(int(is_batch), first.ndim)), keepdim=True)

    def ratio(above: Tensor, below: Tensor) -> Tensor:
        return torch.where(below > 0, above / below, 0)  # A problem that is solved exactly takes no further step.

    residual = right_side
    solution = direction = alignment = right_side.new_zeros(())
    while True:
        steepest = transpose(residual) if transpose else residual
        descent, previous = precondition(steepest), alignment
        alignment = dot(steepest, descent)
        direction = descent + ratio(alignment, previous) * direction
        product = matrix(direction)
        length = ratio(alignment, dot(product if transpose else direction, product))
        solution, residual = solution + length * direction, residual - length * product
        yield Iterate(solution, residual, length * alignment)


def largest_eigenvalue(
    scaled_product: Callable[[Vector, float], Vector], norm: Callable[[Vector], float], start: Vector, steps: int
) -> float:
    """Estimate the spectral radius of a matrix M from below, by power iteration.

    Args:
        scaled_product: Returns c M x, for a vector x and a number c. The vectors may lie on a disk.
        norm: Returns the length of a vector.
        start: A random vector.
        steps: The number of products.
    """
    vector, length = start, norm(start)
    for _ in range(steps):
        vector = scaled_product(vector, 1 / (length or 1))
        length = norm(vector)
    return length
