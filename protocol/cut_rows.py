"""The rows of a screening round, in which LCs test a commitment against Benders cuts without dispatching it.

Each column is a constraint on a sum over the LCs: their *usage* must stay below a limit.

| columns        | an LC's usage                                                     | the limit                    |
| one for a cut  | its least cost − price·plan, less that under the cut's commitment | the cost to beat − the cut's |
| one more       | its starts × `start_penalty`                                      | the cost to beat − the bound |
| one for a slot | its lowest power                                                  | the fixed load               |
| one for a slot | minus its highest power                                           | −(fixed load + reserve)      |

The last two are left out if the `Screening` has no `imbalance_price`. An LC's target is the *room* that the others
leave it, and its answer is its usage. So turns chain just as they do for power.
"""

import numpy as np

from ..casefile.arrays import Array
from .messages import Screening

NO_LIMIT = 1e30
"""The power that stands for infinity, which no message can hold."""


def cost_columns(screening: Screening) -> int:
    """Return the number of columns that are in money, which come first."""
    return screening.count + 1


def row_width(screening: Screening, slots: int) -> int:
    """Return the number of columns."""
    return cost_columns(screening) + (0 if screening.imbalance_price is None else 2 * slots)


def excess_cost(screening: Screening, slack: Array) -> float:
    """Return the least by which a commitment is dearer than the cost to beat. `slack` is limit − usage."""
    columns = cost_columns(screening)
    imbalance = float(np.maximum(-slack[columns:], 0.0).sum())
    return float(-slack[:columns].min()) + (screening.imbalance_price or 0.0) * imbalance
