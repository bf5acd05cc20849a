"""Plan and run a microgrid without anyone handing over their costs.

>>> import microdispatch as md
>>> md.solve("paper").status
'optimal'
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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


# Results lie in the lowest layer and cannot import the report. This file runs before any other, so it joins the two.
# The names are absolute, since pytest also imports this file under the name of the folder that holds the checkout.
_casefile: Any = import_module("microdispatch.casefile")
_casefile.load_renderer = lambda: import_module("microdispatch.report.notebook")


def __getattr__(name: str) -> Any:
    """Import a public name when it is first asked for, since every party's process imports this package."""
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name in __all__:
        return getattr(import_module(".study", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
