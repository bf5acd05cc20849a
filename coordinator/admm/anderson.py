"""Anderson acceleration (type II) of a fixed-point iteration, with a safeguard."""

from math import inf

import numpy as np

from ...casefile.arrays import Array
from .state import norm

REGULARISATION = 1e-8
ALLOWED_GROWTH = 2.0
_MAX_NUMBERS_KEPT = 50_000_000


class Anderson:
    """An accelerator that extrapolates from the last `memory` steps of an iteration on `size` numbers.

    It finds the combination of recent changes in the residual, image − point, that best cancels the latest residual, by
    regularised least squares. A step takes O(memory × size) time.
    """

    def __init__(self, memory: int, size: int) -> None:
        memory = max(1, min(memory, _MAX_NUMBERS_KEPT // size))
        self._image_changes = np.empty((memory, size))
        self._residual_changes = np.empty((memory, size))
        self._gram = np.zeros((memory, memory))
        self._image_sizes = np.zeros(memory)
        self.reset()

    def reset(self) -> None:
        """Forget the history, because the iteration itself has changed."""
        self._latest: tuple[Array, Array] | None = None
        self._changes_seen = 0
        self._min_residual = inf

    def next_point(self, point: Array, image: Array) -> Array:
        """Return the next point to try. `image` is where the plain iteration goes from `point`."""
        residual = image - point
        size = norm(residual)
        latest, self._latest = self._latest, (image, residual)
        if latest is not None and self._changes_seen and size > ALLOWED_GROWTH * self._min_residual:
            # The last guess made things worse: take the plain step that it replaced.
            self.reset()
            return latest[0]
        self._min_residual = min(self._min_residual, size)
        if latest is None:
            return image
        index = self._changes_seen % len(self._gram)
        self._changes_seen += 1
        kept = min(self._changes_seen, len(self._gram))
        images, residuals = self._image_changes[:kept], self._residual_changes[:kept]
        images[index], residuals[index] = image - latest[0], residual - latest[1]
        self._gram[index, :kept] = self._gram[:kept, index] = residuals @ residuals[index]
        self._image_sizes[index] = images[index] @ images[index]
        gram = self._gram[:kept, :kept]
        damping = REGULARISATION * (gram.trace() + self._image_sizes[:kept].sum())
        if not 0 < damping < inf:
            return image
        return image - np.linalg.solve(gram + damping * np.eye(kept), residuals @ residual) @ images
