"""The names under which a run's values reach its loggers, and W&B's dashboard finds them."""

STEP = "step"
#: Flat config keys. A W&B sweep over "optimizer" takes that key, and its subkeys, for itself.
NAME_KEYS = {group: f"{group}_name" for group in ("problem", "optimizer", "initialization")}
HISTOGRAMS = {"left": "occupation/left", "right": "occupation/right", "p_left": "occupation/p_left"}
TIE_SHARE = "occupation/tie_share"
