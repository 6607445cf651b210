"""Sharing numpy's work between threads that, unlike BLAS's own, leave the cores to torch's."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from tonek2.io.parallel import blas_threads


class ThreadTeam:
    """The calling thread and ``size - 1`` helpers, which sleep when idle and end with the team."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._helpers = ThreadPoolExecutor(max(1, size - 1))

    def share(self, work: Callable[..., None], count: int, *arguments: Any) -> None:
        """Call ``work(first, last, *arguments)``, which must release the GIL, on all of `count`."""
        parts = max(1, min(self._size, count))
        own, *others = itertools.pairwise(count * part // parts for part in range(parts + 1))
        started = [self._helpers.submit(work, *part, *arguments) for part in others]
        work(*own, *arguments)
        for result in started:
            result.result()

    def matmul(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Of two matrices, or of two equally long stacks of them."""
        product = np.empty((*left.shape[:-1], right.shape[-1]), left.dtype)

        def multiply(first: int, last: int) -> None:
            part = slice(first, last)
            np.matmul(left[part], right if right.ndim == 2 else right[part], out=product[part])

        with blas_threads(1):
            self.share(multiply, len(product))
        return product
