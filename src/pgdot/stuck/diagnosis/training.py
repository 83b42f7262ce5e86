"""The user's optimizer and model, with a name for each parameter."""

import gc
import inspect
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from pgdot.optim.backend import shards
from pgdot.optim.interop.optimizers import all_param_groups

SHARDED = "the model is sharded"


class Training:
    """``params`` are all that could be trained, whether or not the optimizer holds them."""

    def __init__(self, optimizer: Optimizer, model: nn.Module | None) -> None:
        self.optimizer, self.model = optimizer, model
        root = nn.Module() if model is None else model
        self.layers = {module: name for name, module in root.named_modules()}
        held = [param for group in optimizer.param_groups for param in group["params"]]
        registered = {param: name for name, param in root.named_parameters()}
        unregistered = {p: name for p, name in _in_containers(root) if p not in registered}
        known = registered | unregistered
        outside = {
            p: f"the optimizer's parameter {i}" for i, p in enumerate(held) if p not in known
        }
        named: dict[Tensor, str] = {**known, **outside}
        self.names = {p: name for p, name in named.items() if p.requires_grad} or named
        self.params = {name: param for param, name in self.names.items()}
        self.held = {self.names[param] for param in held if param in self.names}
        self.held_params = {n: p for n, p in self.params.items() if n in self.held}
        self.frozen = [name for param, name in named.items() if not param.requires_grad]
        self.unregistered = set(unregistered.values())  #: in a plain list or dict of the model
        self.outside = set(outside.values())  #: in the optimizer, but not in the model

    @property
    def layout(self) -> tuple[Any, ...]:
        """It differs once a parameter or a layer is added, renamed, replaced or resized."""
        params = [(name, id(param), param.shape) for param, name in self.names.items()]
        return params, self.held, list(self.layers.values())

    @property
    def is_sharded(self) -> bool:
        return any(shards.is_sharded(p) or shards.is_fsdp1(p) for p in self.names)

    @property
    def is_scripted(self) -> bool:
        return any(isinstance(layer, torch.jit.ScriptModule) for layer in self.layers)

    @property
    def resettable(self) -> list[Any]:
        """The layers that can draw their own first weights, and of which all are trained."""
        held = set(self.held_params.values())
        layers = (layer for layer in self.layers if hasattr(layer, "reset_parameters"))
        return [layer for layer in layers if (own := set(layer.parameters())) and own <= held]

    @property
    def groups(self) -> list[dict[str, Any]]:
        """The parameter groups that have a learning rate, also of an optimizer inside a wrapper."""
        return [group for group in all_param_groups(self.optimizer) if group.get("lr") is not None]

    def lr(self, *keys: str) -> float:
        """The largest learning rate of any group, or the largest value under one of ``keys``."""
        values = (group.get(key, 0) for group in self.groups for key in keys or ["lr"])
        return max(map(float, values), default=0.0)

    def in_other_optimizers(self, params: Iterable[Tensor]) -> list[Tensor]:
        """Those that some other optimizer of the program holds, as a GAN's critic is."""
        if not (params := list(params)):
            return []
        optimizers = (found for found in gc.get_objects() if issubclass(type(found), Optimizer))
        groups = (g for found in optimizers for g in vars(found).get("param_groups", ()))
        held = {param for group in groups for param in group["params"]}
        return [param for param in params if param in held]

    def describe(self, layer: nn.Module) -> str:
        name = f"layer {self.layers[layer]!r}" if self.layers[layer] else "the model"
        return f"{name} ({type(layer).__name__})"

    def where(self) -> str:
        """The layer that is running now, and the line of the user's that has called it."""
        layer, line, frame = "", "", inspect.currentframe()
        while frame is not None and not line and frame.f_code.co_name != "take_step":
            owner = frame.f_locals.get("self") if frame.f_code.co_name == "forward" else None
            if not layer and isinstance(owner, nn.Module) and self.layers.get(owner):
                layer = self.describe(owner)
            if not _is_library(frame.f_globals.get("__name__", "").partition(".")[0]):
                path = Path(frame.f_code.co_filename)
                path = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
                line = f"{path}:{frame.f_lineno}"
            frame = frame.f_back
        return " at ".join(filter(None, [layer, line])) or "the training step"


def _in_containers(model: nn.Module) -> Iterator[tuple[Tensor, str]]:
    """Parameters in plain lists and dicts, which ``model.parameters()`` leaves out."""
    for path, module in model.named_modules():
        for attribute, value in vars(module).items():
            if type(value) not in (list, tuple, dict) or attribute in ("_modules", "_parameters"):
                continue
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                name = f"{path}.{attribute}[{key!r}]".lstrip(".")
                if isinstance(item, nn.Module):
                    yield from ((param, own) for own, param in item.named_parameters(name))
                elif isinstance(item, nn.Parameter):
                    yield item, name


@cache
def _is_library(package: str) -> bool:
    """Only for choosing the line that a report points to."""
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return "-packages" in path or package in sys.stdlib_module_names or package == "pgdot"
