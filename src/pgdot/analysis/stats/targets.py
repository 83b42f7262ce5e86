"""What it costs to bring a logged value to a target."""

import numpy as np
import pandas as pd

from pgdot.results import columns

COSTS = ("step", *columns.COSTS)


def time_to_target(
    rows: pd.DataFrame, by: list[str], name: str, level: float, is_higher_better: bool
) -> pd.DataFrame:
    """The costs at each group's first row that reaches the level. Infinite where none does."""
    values = rows[name].where(np.isfinite(rows[name]))
    has_reached = values >= level if is_higher_better else values <= level
    groups = rows[by].drop_duplicates()
    first = rows[has_reached].sort_values("step", kind="stable").drop_duplicates(by)
    found = groups.merge(first.reindex(columns=[*by, *COSTS]), on=by, how="left")
    found[list(COSTS)] = found[list(COSTS)].astype(float)
    found.loc[found["step"].isna(), list(COSTS)] = np.inf
    return found
