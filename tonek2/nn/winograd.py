"""Dilated convolutions of three taps, with 8 multiplications where the plain way takes 18.

This is Winograd's minimal filtering, F(6, 3): see Lavin and Gray, "Fast Algorithms for
Convolutional Neural Networks" (2016). A *tile* is six output frames, one dilation apart, and the
eight input frames that they see. Both tile and filter are turned into values at eight *points*,
where convolving is one matrix product. It is exact but for rounding.
"""

import math

import numpy as np

from tonek2.io.kernels import float_kernel
from tonek2.nn.thread_team import ThreadTeam

_TAPS = 3
_TILE = 6
_FINITE_POINTS = (0, 1, -1, 2, -2, 1 / 2, -1 / 2)  # small, so that little is lost to rounding
_POINTS = len(_FINITE_POINTS) + 1


def _evaluation(terms: int) -> np.ndarray:
    """(points, terms): a polynomial's values from its coefficients. The last is at infinity."""
    return np.vstack([np.vander(_FINITE_POINTS, terms, increasing=True), np.eye(terms)[-1]])


_OF_FILTER = _evaluation(_TAPS).astype(np.float32)
_OF_OUTPUTS = _evaluation(_TILE).astype(np.float32)
# Rounded, because the kernels skip exact zeros.
_OF_INPUTS = np.linalg.inv(_evaluation(_POINTS)).T.round(12).astype(np.float32, order="C")


class Convolution:
    """One convolution of one batch, padded with zeros to keep its length, and then its gradients.

    Args:
        weight: (outputs, taps, inputs).
        inputs: (batch, frames, inputs), contiguous float32 like every other array here.
    """

    def __init__(
        self, weight: np.ndarray, dilation: int, inputs: np.ndarray, team: ThreadTeam
    ) -> None:
        self._dilation = dilation
        self._team = team
        self._batch, self._frames, _ = inputs.shape
        # A filter's taps are like the frames of one tile: (points, outputs, inputs).
        self._filters = np.empty((_POINTS, len(weight), weight.shape[2]), np.float32)
        weight = np.ascontiguousarray(weight)
        team.share(_gather, len(weight), _OF_FILTER, 1, 0, weight, self._filters)
        self._inputs = self._at_points(inputs, _OF_INPUTS, lead=1)

    def outputs(self) -> np.ndarray:
        """(batch, frames, outputs)."""
        products = self._team.matmul(self._inputs, self._filters.swapaxes(1, 2))
        outputs = np.zeros((self._batch, self._frames, products.shape[2]), np.float32)
        self._add_to_frames(products, _OF_OUTPUTS, outputs, lead=0)
        return outputs

    def backward(self, output_gradient: np.ndarray, input_gradient: np.ndarray) -> np.ndarray:
        """Add the inputs' gradient to `input_gradient`, and return the weight's."""
        gradient = self._at_points(output_gradient, _OF_OUTPUTS, lead=0)
        of_inputs = self._team.matmul(gradient, self._filters)
        self._add_to_frames(of_inputs, _OF_INPUTS, input_gradient, lead=1)
        of_filters = self._team.matmul(gradient.swapaxes(1, 2), self._inputs)
        of_weight = np.zeros((of_filters.shape[1], _TAPS, of_filters.shape[2]), np.float32)
        self._team.share(_scatter, len(of_weight), _OF_FILTER, 1, 0, of_weight, of_filters)
        return of_weight

    def _at_points(self, frames: np.ndarray, transform: np.ndarray, lead: int) -> np.ndarray:
        """(points, the batch's tiles, channels). A tile's rows begin `lead` dilations before it."""
        tiles = self._dilation * math.ceil(self._frames / (_TILE * self._dilation))
        values = np.empty((_POINTS, self._batch * tiles, frames.shape[2]), np.float32)
        self._team.share(_gather, self._batch, transform, self._dilation, lead, frames, values)
        return values

    def _add_to_frames(
        self, values: np.ndarray, transform: np.ndarray, frames: np.ndarray, lead: int
    ) -> None:
        """The transpose of `_at_points`."""
        self._team.share(_scatter, self._batch, transform, self._dilation, lead, frames, values)


@float_kernel
def _gather(
    first: int,
    last: int,
    transform: np.ndarray,
    dilation: int,
    lead: int,
    frames: np.ndarray,
    values: np.ndarray,
) -> None:
    tiles = values.shape[1] // len(frames)
    for item in range(first, last):
        for tile in range(tiles):
            for point in range(_POINTS):
                value = values[point, item * tiles + tile]
                for channel in range(len(value)):
                    value[channel] = 0
                for row in range(transform.shape[1]):
                    frame = _frame_of(tile, row - lead, dilation)
                    if 0 <= frame < frames.shape[1]:
                        _add_scaled(value, transform[point, row], frames[item, frame])


@float_kernel
def _scatter(
    first: int,
    last: int,
    transform: np.ndarray,
    dilation: int,
    lead: int,
    frames: np.ndarray,
    values: np.ndarray,
) -> None:
    tiles = values.shape[1] // len(frames)
    for item in range(first, last):
        for tile in range(tiles):
            for row in range(transform.shape[1]):
                frame = _frame_of(tile, row - lead, dilation)
                if 0 <= frame < frames.shape[1]:
                    for point in range(_POINTS):
                        value = values[point, item * tiles + tile]
                        _add_scaled(frames[item, frame], transform[point, row], value)


@float_kernel(inline="always")
def _frame_of(tile: int, row: int, dilation: int) -> int:
    """`dilation` tiles in a row interleave."""
    return (tile // dilation * _TILE + row) * dilation + tile % dilation


@float_kernel(inline="always")
def _add_scaled(total: np.ndarray, scale: float, row: np.ndarray) -> None:
    if scale != 0:
        for channel in range(len(total)):
            total[channel] += scale * row[channel]
