"""How Example 2's checks move with the escape level, which is ours. No verdict uses this."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from pgdot.analysis.groups import Series
from pgdot.study.claims import COUNTERPARTS, NEW
from pgdot.study.evidence import NAMES, Cell, Evidence
from pgdot.study.rules import Check, Rules

LEVELS = (0.05, 0.045, 0.04, 0.035, 0.03, 0.02)


@dataclass
class _AtLevel(Series):
    """A series whose escape steps are those for another level."""

    escapes: np.ndarray | None = None

    def values(self, key: str, missing: float = np.inf) -> np.ndarray:
        assert key == "escape_step" and self.escapes is not None
        return np.where(np.isfinite(self.escapes), self.escapes, missing)


def airy_levels(evidence: Evidence) -> pd.DataFrame:
    airy = Cell("airy")
    curves = [
        (s, s.losses()[s.seeds]) for s in evidence.series if s.settings["problem.name"] == "airy"
    ]
    rows = []
    for level in LEVELS:
        series: list[Series] = []
        for one, losses in curves:
            under = losses < level
            escapes = np.where(under.any(), under.idxmax(), np.inf)
            series.append(_AtLevel(one.settings, one.runs, escapes=escapes))
        rules = Rules(Evidence(evidence.design, series))
        checks: dict[str, Check] = {"PGDOT escaped": rules.escapes(airy, "pgdot")}
        for first, second in (*product(NEW, ["gd"]), *COUNTERPARTS):
            checks[f"{NAMES[first]} / {NAMES[second]}"] = rules.escapes_faster(airy, first, second)
        rows += [
            {"level": level, "check": name, **c.interval._asdict()} for name, c in checks.items()
        ]
    return pd.DataFrame(rows)
