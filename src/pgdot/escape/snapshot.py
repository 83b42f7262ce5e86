"""A copy of all that training changes: parameters, optimizer state and buffers.

It reads the optimizer's ``state`` and ``param_groups`` itself, since ``load_state_dict`` casts
dtypes, knows nothing of a wrapper's inner optimizer, and would wind the scheduler's values back.
"""

import copy
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from pgdot.optim import shards

# Schedulers set these, and a schedule goes on whatever becomes of a trial.
_NOT_STATE = frozenset(
    {"params", "param_names", "lr", "initial_lr", "momentum", "betas", "weight_decay"}
)


def map_tensors(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A deep copy, with ``function`` of each tensor in its place."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) is dict:
        return {key: map_tensors(item, function) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map_tensors(item, function) for item in value)
    return copy.deepcopy(value)


def _clone(value: Any) -> Any:
    return map_tensors(value, lambda tensor: tensor.detach().clone())


def family(optimizer: Optimizer) -> list[Optimizer]:
    """An optimizer and those inside it, as SAM, ZeRO and accelerate's wrapper have one."""
    found = [optimizer]
    for member in found:
        inner = {id(v): v for v in vars(member).values() if isinstance(v, Optimizer)}
        found += [v for v in inner.values() if not any(v is known for known in found)]
    return found


def _distinct(items: Any) -> list[Any]:
    return list({id(item): item for item in items}.values())


def _put(live: MutableMapping[Any, Any], key: Any, saved: Any) -> None:
    """In place where it fits, since a compiled step or a CUDA graph holds on to the tensor."""
    old = live.get(key)
    if not (
        isinstance(old, Tensor)
        and isinstance(saved, Tensor)
        and (old.shape, old.dtype, old.layout) == (saved.shape, saved.dtype, saved.layout)
    ):
        live[key] = saved
    else:
        old.copy_(shards.split_like(saved, old))


class Snapshot:
    def __init__(self, params: list[Tensor], optimizer: Optimizer, model: nn.Module | None) -> None:
        self._live, self._optimizer, self._model = params, optimizer, model
        self.params: list[Tensor] = _clone(params)
        self._tables = {name: _clone(self._entries(name, t)) for name, t in self._live_tables()}

    def _live_tables(self) -> Iterator[tuple[str, MutableMapping[Any, Any]]]:
        """Each dict that holds state, under a name that is the same in another process."""
        members = family(self._optimizer)
        groups = _distinct(g for member in members for g in vars(member).get("param_groups", ()))
        params = _distinct(p for group in groups for p in group["params"])
        yield from ((f"group {i}", group) for i, group in enumerate(groups))
        states = _distinct(vars(member)["state"] for member in members if "state" in vars(member))
        for i, state in enumerate(states):
            yield f"shared {i}", state
            for j, param in enumerate(params):
                if param in state:
                    yield f"state {i} {j}", state[param]
                else:  # it has none yet, or had one in the copy
                    yield f"state {i} {j}", (entry := dict[Any, Any]())
                    if entry:
                        state[param] = entry
                if param in state and not state[param]:
                    del state[param]
        for name, module in self._model.named_modules() if self._model else ():
            yield f"buffers {name}", module._buffers

    @staticmethod
    def _entries(name: str, table: MutableMapping[Any, Any]) -> dict[Any, Any]:
        skipped = _NOT_STATE if name.startswith("group") else ()
        return {k: v for k, v in table.items() if not isinstance(k, Tensor) and k not in skipped}

    @torch.no_grad()
    def exchange(self) -> None:
        """Put the copy in place, and keep what was there instead."""
        for param, saved in zip(self._live, self.params, strict=True):
            current = param.detach().clone()
            param.copy_(saved)
            saved.copy_(current)
        for name, table in self._live_tables():
            if name in self._tables:
                saved, self._tables[name] = self._tables[name], _clone(self._entries(name, table))
                for key in self._tables[name].keys() - saved.keys():
                    del table[key]
                for key, value in saved.items():
                    _put(table, key, value)
        for module in self._model.modules() if self._model else ():
            if hasattr(type(module), "reshard"):  # FSDP2 may hold on to the gathered weights
                module.reshard()  # type: ignore[operator]

    def state_dict(self) -> dict[str, Any]:
        return {"params": self.params, "tables": self._tables}

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        if [p.shape for p in state["params"]] != [p.shape for p in self.params]:
            raise ValueError(
                "this state is from a trial on other parameters: load it into a PerturbOnPlateau "
                "whose optimizer is built like the one that saved it"
            )
        for own, saved in zip(self.params, state["params"], strict=True):
            own.copy_(shards.split_like(saved, own))
        by_shape = {param.shape: param for param in self._live}

        def beside_its_parameter(tensor: Tensor) -> Tensor:
            tensor = tensor.clone()
            return (
                tensor.to(by_shape.get(tensor.shape, self._live[0]).device)
                if tensor.ndim
                else tensor
            )

        self._tables = map_tensors(state["tables"], beside_its_parameter)
