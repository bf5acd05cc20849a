"""What is kept in files: cases, series and results."""

from collections.abc import Callable
from typing import Any

load_renderer: Callable[[], Any]
"""Returns the renderer of results and replays: an object with `draw`, `save_with_report` and `as_html`.

The package's root sets it, so that this layer imports none above it. It is declared here because this module is cheap
to import.
"""
