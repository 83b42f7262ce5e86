"""What training changes in a module outside its state dict, and so outside Lightning's checkpoint.

That is its plain attributes, which hold torchmetrics' counts too, its buffers that are not
persistent, its train or eval modes, and which of its parameters are frozen.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from pgdot.lightning_internals import lightning_of

_SCALARS = (type(None), bool, int, float, complex, str, bytes)


class _NotPlain(Exception):
    pass


class _Same:
    """Equal to another of the same object. It holds on to that, so its id is not used again."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Same) and other._value is self._value


def _stamp(value: Any, versions: list[int]) -> Any:
    """Differs once the value is replaced. ``versions`` differs once a tensor is written to."""
    if type(value) in _SCALARS or isinstance(value, np.generic):
        return repr(value)
    if type(value) is Tensor:
        versions.append(0 if value.is_inference() else value._version)
        return _Same(value)
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value.shape, hash(value.tobytes())
    if type(value) in (list, tuple):
        return [_stamp(item, versions) for item in value]
    if type(value) is dict and all(type(key) in _SCALARS for key in value):
        return {key: _stamp(item, versions) for key, item in value.items()}
    raise _NotPlain


class ModuleState:
    """Saves what has changed since it was made. So a data set that a module holds is left out."""

    def __init__(self, module: Any) -> None:
        self._module = module
        self._plumbing = vars(lightning_of(module).LightningModule()).keys() - {"training"}
        self._at_start = {key: stamp for key, _, stamp in self._entries()}
        self._parameters = dict(module.named_parameters()).keys()

    def has_other_parameters(self) -> bool:
        return dict(self._module.named_parameters()).keys() != self._parameters

    def _entries(self) -> Iterator[tuple[tuple[str, str], Any, tuple[Any, list[int]]]]:
        for path, part in self._module.named_modules():
            unsaved = {name: part._buffers.get(name) for name in part._non_persistent_buffers_set}
            for name, value in (vars(part) | unsaved).items():
                if name not in self._plumbing:
                    try:
                        versions: list[int] = []
                        yield (path, name), value, (_stamp(value, versions), versions)
                    except _NotPlain:
                        pass

    def state_dict(self) -> dict[str, Any]:
        attributes = []
        for key, value, stamp in self._entries():
            if stamp != (old := self._at_start.get(key)):
                is_in_place = old is not None and old[0] == stamp[0]
                tensors = [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
                on_cpu = tree_map_only(Tensor, lambda tensor: tensor.detach().cpu(), value)
                attributes.append((*key, on_cpu, is_in_place, all(t.is_cpu for t in tensors)))
        params = dict(self._module.named_parameters())
        # With manual optimization a module may carry gradients from one batch to the next.
        carried = {} if self._module.automatic_optimization else params
        return {
            "attributes": sorted(attributes, key=lambda entry: entry[:2]),
            "frozen": [name for name, param in params.items() if not param.requires_grad],
            "gradients": {n: p.grad.cpu() for n, p in carried.items() if p.grad is not None},
        }


@torch.no_grad()
def restore(module: nn.Module, state: dict[str, Any], device: Any) -> None:
    """``state`` is from ``ModuleState.state_dict``."""
    for path, name, value, is_in_place, is_on_cpu in state["attributes"]:
        owner = module.get_submodule(path)
        if is_in_place:  # other objects may refer to these tensors
            pairs = zip(tree_leaves(getattr(owner, name)), tree_leaves(value), strict=True)
            for own, saved in pairs:
                if isinstance(own, Tensor):
                    own.copy_(saved)
        else:
            home = "cpu" if is_on_cpu else device
            setattr(owner, name, tree_map_only(Tensor, partial(Tensor.to, device=home), value))
    frozen = set(state["frozen"])
    for name, param in module.named_parameters():
        param.requires_grad_(name not in frozen)
        if name in state["gradients"]:
            param.grad = state["gradients"][name].to(param)


@contextmanager
def uncounted(module: nn.Module) -> Iterator[None]:
    """Undo what the block adds to the module's torchmetrics, as when a batch is evaluated twice."""
    metrics: list[Any] = [part for part in module.modules() if hasattr(type(part), "add_state")]
    states = [
        tree_map_only(Tensor, Tensor.clone, metric.metric_state)
        | {"_update_count": metric.update_count, "_computed": None}
        for metric in metrics
    ]
    yield
    for metric, state in zip(metrics, states, strict=True):
        for name, value in state.items():
            setattr(metric, name, value)


def versions(module: nn.Module) -> list[int]:
    """It changes when a parameter or a buffer is written to, other than through ``.data``."""
    tensors = (*module.parameters(), *module.buffers())
    return [0 if tensor.is_inference() else tensor._version for tensor in tensors]
