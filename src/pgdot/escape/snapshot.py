"""A copy of all that training changes: parameters, optimizer state and buffers.

It reads the optimizer's ``state`` and ``param_groups`` itself, since ``load_state_dict`` casts
dtypes, knows nothing of a wrapper's inner optimizer, and would wind the scheduler's values back.
"""

import copy
import itertools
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
    if (
        isinstance(old, Tensor)
        and isinstance(saved, Tensor)
        and (old.shape, old.dtype, old.layout) == (saved.shape, saved.dtype, torch.strided)
        and 0 not in old.stride()
    ):
        old.copy_(shards.split_like(saved, old))
    else:
        live[key] = saved


class Snapshot:
    def __init__(self, params: list[Tensor], optimizer: Optimizer, model: nn.Module | None) -> None:
        self._live, self._optimizer = params, optimizer
        self._model = nn.Module() if model is None else model
        self.params: list[Tensor] = _clone(params)
        tables = itertools.chain(self._optimizer_tables(), self._buffers().items())
        self._tables = {name: self._copy(name, table) for name, table in tables}

    def _optimizer_tables(self) -> Iterator[tuple[str, MutableMapping[Any, Any]]]:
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

    def _buffers(self) -> dict[str, MutableMapping[Any, Any]]:
        return {f"buffers {name}": part._buffers for name, part in self._model.named_modules()}

    @staticmethod
    def _copy(name: str, table: MutableMapping[Any, Any]) -> dict[Any, Any]:
        skipped = _NOT_STATE if name.startswith("group") else ()
        kept = {k: v for k, v in table.items() if not isinstance(k, Tensor) and k not in skipped}
        return _clone(kept)

    @torch.inference_mode(False)
    @torch.no_grad()
    def exchange(self) -> None:
        """Put the copy in place, and keep what was there instead."""
        for param, saved in zip(self._live, self.params, strict=True):
            current = param.detach().clone()
            param.copy_(saved)
            saved.copy_(current)
        for name, table in self._optimizer_tables():
            self._exchange_table(name, table, self._copy(name, table))
        # Modules may share a buffer, so all are copied before any is overwritten.
        for name, table, held in [(n, t, self._copy(n, t)) for n, t in self._buffers().items()]:
            self._exchange_table(name, table, held)
        for module in self._model.modules():
            if hasattr(type(module), "reshard"):  # FSDP2 may hold on to the gathered weights
                module.reshard()  # type: ignore[operator]

    def _exchange_table(self, name: str, table: MutableMapping[Any, Any], held: Any) -> None:
        if name in self._tables:
            saved, self._tables[name] = self._tables[name], held
            for key in held.keys() - saved.keys():
                del table[key]
            for key, value in saved.items():
                _put(table, key, value)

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
            if not tensor.ndim:  # a step counter stays on the host
                return tensor.clone()
            if tensor.shape in by_shape:
                return shards.split_like(tensor.clone(), by_shape[tensor.shape])
            return tensor.to(self._live[0].device, copy=True)

        self._tables = map_tensors(state["tables"], beside_its_parameter)
