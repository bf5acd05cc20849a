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
        self._identity = np.eye(memory)
        self._sizes = [0.0] * memory
        """For each step, the squared length of its change in the image plus that of its change in the residual."""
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
        image_change = np.subtract(image, latest[0], out=images[index])
        products = residuals.dot(np.subtract(residual, latest[1], out=residuals[index]))
        self._gram[index, :kept] = self._gram[:kept, index] = products
        self._sizes[index] = products.item(index) + float(image_change.dot(image_change))
        damping = REGULARISATION * sum(self._sizes[:kept])
        if not 0 < damping < inf:
            return image
        damped = self._gram + damping * self._identity
        return image - np.linalg.solve(damped[:kept, :kept], residuals.dot(residual)).dot(images)
