"""``optimizer.param_groups``: sort parameters into groups, by their roles or their names."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from torch import Tensor

from pgdot.errors import InputError
from pgdot.problems.roles import INPUT, ROLES


def grouped(
    params: list[Tensor], roles: Mapping[str, str], groups: Mapping[str, Any], with_names: bool
) -> list[Any]:
    """As an optimizer takes them. The first group that matches wins, and the rest come first."""
    rest = {n: (n, p) if with_names else p for n, p in zip(roles, params, strict=True)}
    found = []
    for group, node in groups.items():
        key = f"optimizer.param_groups.{group}"
        if not isinstance(node, dict) or not ("params" in node or group in ROLES):
            raise InputError(
                f"{key} selects nothing: add {key}.params=PATTERN, or name it {', '.join(ROLES)}"
            )
        if "params" in node:
            patterns = node["params"] if isinstance(node["params"], list) else [node["params"]]
            names = [name for name in rest if any(_matches(name, str(p)) for p in patterns)]
            if not names:
                known = ", ".join(list(rest)[:8])
                if len(rest) > 8:
                    known += ", …"
                raise InputError(f"{key}.params matches no parameter: choose among {known}")
        else:
            takes_input = group == "hidden" and not node.get("use_muon")
            wanted = (group, INPUT) if takes_input else (group,)
            names = [name for name in rest if roles[name] in wanted]
        if names:
            found.append(node | {"params": list(map(rest.pop, names))})
    if not groups:
        return list(rest.values())
    return [{"params": list(rest.values())}, *found] if rest else found


def patterns_first(groups: Mapping[str, Any]) -> dict[str, Any]:
    """A group that the user has chosen by names comes before the roles."""
    own = {
        name: node for name, node in groups.items() if isinstance(node, dict) and "params" in node
    }
    return own | dict(groups)


def _matches(name: str, pattern: str) -> bool:
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"*.{pattern}")
