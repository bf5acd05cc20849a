"""Plan and run a microgrid without anyone handing over their costs.

>>> import microdispatch as md
>>> md.solve("paper").status
'optimal'
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Not a relative import, since pytest also imports this file under the name of the folder that holds the checkout.
from microdispatch import casefile

if TYPE_CHECKING:
    from .study import *  # noqa: F403

    __version__: str

# ruff: noqa: F405
__all__ = [
    "Case",
    "CaseError",
    "Horizon",
    "Iteration",
    "Notice",
    "Replay",
    "Result",
    "RunError",
    "build_case",
    "load_case",
    "load_replay",
    "load_result",
    "replay",
    "solve",
    "solve_central",
]


def _load_renderer() -> Any:
    """Import and return the module that draws results, which loads matplotlib."""
    from microdispatch.report import notebook

    return notebook


# Results lie in the lowest layer and cannot import the report. This file runs before any other, so it joins the two.
casefile.load_renderer = _load_renderer


def __getattr__(name: str) -> Any:
    """Import a public name when it is first asked for, since every party's process imports this package."""
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name in __all__:
        return getattr(import_module(".study", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
