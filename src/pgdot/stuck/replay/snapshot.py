"""A copy of all that training changes: parameters, optimizer state and buffers.

It reads the optimizer's ``state`` and ``param_groups`` itself, since ``load_state_dict`` casts
dtypes, knows nothing of a wrapper's inner optimizer, and would wind the scheduler's values back.
"""

import copy
from collections import Counter
from collections.abc import Callable, Iterator, MutableMapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from pgdot.optim.backend import shards
from pgdot.optim.interop.optimizers import all_param_groups, nested_optimizers
from pgdot.stuck.replay.tensor_writes import address, use_memory
from pgdot.stuck.replay.undo import UndoLog

# Schedulers set these, and a schedule goes on whatever becomes of a trial.
SCHEDULED = ("lr", "initial_lr", "momentum", "betas", "weight_decay")

_NOT_STATE = frozenset({"params", "param_names", *SCHEDULED})
_NUMBER = bool | int | float | None

_Table = MutableMapping[Any, Any]


def map_tensors(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A deep copy, with ``function`` of each tensor in its place."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) is dict:
        return {key: map_tensors(item, function) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map_tensors(item, function) for item in value)
    return copy.deepcopy(value)


def _users(tensor: Tensor) -> int | None:
    count = getattr(torch._C, "_storage_Use_Count", None)  # private, so do without it if need be
    return count and count(tensor.untyped_storage()._cdata)


_ONE_USER = _users(torch.empty(1, device="cpu"))


def is_shared(tensor: Tensor) -> bool:
    """Whether another tensor, such as a view, may refer to its memory."""
    is_plain = type(tensor) in shards.PLAIN and tensor.layout == torch.strided
    return not is_plain or _ONE_USER is None or _users(tensor) != _ONE_USER


def _can_swap(live: Any, saved: Any) -> bool:
    """Whether the two can trade their memory."""
    if not isinstance(live, Tensor) or not isinstance(saved, Tensor) or live.grad_fn is not None:
        return False
    if is_shared(live) or is_shared(saved) or live.is_inference() or saved.is_inference():
        return False
    if live.is_cpu and live.untyped_storage().is_shared():  # with other processes
        return False
    kinds = ((t.shape, t.stride(), t.dtype, t.device) for t in (live, saved))
    return next(kinds) == next(kinds)


def _take_memory(live: Tensor, saved: Tensor) -> None:
    use_memory(live, saved)
    torch.autograd.graph.increment_version(live)  # as a copy would, for caches that look at it


def _fits(old: Any, saved: Any) -> bool:
    """Whether to write into the existing tensor, since a compiled step holds on to that."""
    return (
        isinstance(old, Tensor)
        and isinstance(saved, Tensor)
        and (old.shape, old.dtype, old.layout) == (saved.shape, saved.dtype, torch.strided)
        and 0 not in old.stride()
    )


def _for_the_model(saved: Tensor) -> Tensor:
    """The tensor on its own device. It is copied if a state dict still refers to it."""
    return saved.to(getattr(saved, "home_device", saved.device), copy=is_shared(saved))


def _is_counter(value: Any) -> bool:
    """Whether an optimizer's attribute is state, as StableSPAM's count of steps is."""
    if type(value) is list:
        return all(isinstance(item, _NUMBER) for item in value)
    return isinstance(value, _NUMBER) or (type(value) is Tensor and not value.ndim)


def _entries(name: str, table: _Table) -> dict[Any, Any]:
    """The part of a table that is training's state."""
    if name.startswith("attributes"):
        return {k: v for k, v in table.items() if _is_counter(v) and k != "_opt_called"}
    skipped = _NOT_STATE if name.startswith("group") else ()
    return {k: v for k, v in table.items() if not isinstance(k, Tensor) and k not in skipped}


class Snapshot:
    """``show`` puts it in place of the run, and ``lend`` does so for one extra call.

    Tensors trade their memory where nothing else refers to it, and else their values. A tensor that
    waits here is not written to while a state dict refers to it. With ``offload``, they wait in
    host memory.

    A *table* is a dict that holds state, under a name that is the same in another process.
    """

    def __init__(
        self,
        params: list[Tensor],
        optimizer: Optimizer,
        model: nn.Module | None,
        offload: bool = False,
    ) -> None:
        self._live, self._optimizer, self._offload = params, optimizer, offload
        self._model = nn.Module() if model is None else model
        self.is_shown = self.is_half_shown = False
        self._exchanged: frozenset[Any] = frozenset()  # the parts whose copy is in the model
        self._unfinished: Callable[[], None] | None = None
        self._shapes = self._held()  # tables are numbered by these
        self._buffers = {f"buffers {n}": part._buffers for n, part in self._model.named_modules()}
        self.params: list[Tensor] = self._copy(params)
        self._tables = {name: self._copy(_entries(name, t)) for name, t in self._live_tables()}

    def _copy(self, value: Any) -> Any:
        def copied(tensor: Tensor) -> Tensor:
            if not self._offload or shards.is_sharded(tensor):
                return tensor.detach().clone()
            on_host: Any = tensor.detach().to("cpu", copy=True)
            on_host.home_device = tensor.device
            return on_host

        return map_tensors(value, copied)

    def fits(self, params: list[Tensor]) -> bool:
        """Whether these are the parameters that it was taken of, in their old shapes and types."""
        now, then = (
            map(id, (*a, *b)) for a, b in ((params, self._held()), (self._live, self._shapes))
        )
        return list(now) == list(then) and all(
            (p.shape, p.dtype, p.device)
            == (saved.shape, saved.dtype, getattr(saved, "home_device", saved.device))
            for p, saved in zip(params, self.params, strict=True)
        )

    def _held(self) -> dict[Tensor, torch.Size]:
        groups = all_param_groups(self._optimizer)
        return {param: param.shape for group in groups for param in group["params"]}

    def _live_tables(self) -> Iterator[tuple[str, _Table]]:
        for _, tables in self._table_parts():
            yield from tables.items()

    def _table_parts(self) -> Iterator[tuple[str, dict[str, _Table]]]:
        # Modules may share a buffer, so all are copied before any is overwritten.
        yield "settings", self._settings()
        members = nested_optimizers(self._optimizer)
        present = self._held()
        states = (vars(member)["state"] for member in members if "state" in vars(member))
        for i, state in enumerate({id(state): state for state in states}.values()):
            yield f"shared {i}", {f"shared {i}": state}
            for j, (param, shape) in enumerate(self._shapes.items()):
                if param in present and param.shape == shape:
                    yield f"state {i} {j}", {f"state {i} {j}": state.setdefault(param, {})}
                    if not state[param]:  # it has none yet, or had one only in the copy
                        del state[param]

    def _settings(self) -> dict[str, _Table]:
        """The tables that the user's code writes to as well."""
        groups = {f"group {i}": group for i, group in enumerate(all_param_groups(self._optimizer))}
        attributes = {
            f"attributes {i}": vars(m) for i, m in enumerate(nested_optimizers(self._optimizer))
        }
        return groups | attributes | {name: table for name, table in self._buffers.items() if table}

    # For one extra call

    @torch.no_grad()
    def lend(self, log: UndoLog, *, keeps: bool) -> None:
        """Put the copy in place, until the log is undone.

        With ``keeps``, ``collect`` must follow. Until then ``params`` has the real run's weights.
        """
        self._reshard()

        def write(live: Tensor, saved: Tensor) -> Tensor:
            if not _can_swap(live, saved):
                real = log.tensors.save(live)
                live.copy_(shards.split_like(saved, live))
                return real
            real = live.data
            log.python.save_tensor(live)
            log.tensors.save_version(live)
            _take_memory(live, saved)
            if keeps:
                log.tensors.adopt(saved)
            return real

        # Those that share memory are all saved before any is overwritten.
        for i in self._sharing():
            log.tensors.save(self._live[i])
        for i, param in enumerate(self._live):
            real = write(param, self.params[i])
            self.params[i] = real if keeps else self.params[i]
        for name, table in self._live_tables():
            if isinstance(table, dict):  # TorchScript's are not
                log.python.save(table)
            saved = self._tables.pop(name, {}) if keeps else self._tables.get(name, {})
            self._write_table(name, table, saved, write)

    @torch.no_grad()
    def collect(self, log: UndoLog) -> None:
        """Keep what the call has made of the copy."""

        def kept(tensor: Tensor) -> Tensor:
            is_own = log.tensors.is_new(tensor) and not self._offload
            return tensor.detach() if is_own else self._copy(tensor)

        self._reshard()
        self.params[:] = map(kept, self._live)
        self._tables = {n: map_tensors(_entries(n, t), kept) for n, t in self._live_tables()}

    # For longer

    def exchange(self) -> None:
        """Put the copy in place, and keep what was there instead."""
        self.show(not self.is_shown)

    @torch.inference_mode(False)
    @torch.no_grad()
    def show(self, the_copy: bool, *, for_good: bool = False) -> None:
        """Put the copy into the model, or else the original. If interrupted, call it again.

        It goes part by part, so that no second copy is needed. ``for_good`` discards the other one.
        """
        self.is_half_shown = True
        if self._unfinished is not None:
            self._unfinished()
        for part, indices, tables in self._parts():
            if (part in self._exchanged) != the_copy:
                self._exchange_part(part, indices, tables, for_good)
        torch.clear_autocast_cache()  # an autocast around the step holds casts of the other weights
        self._reshard()
        self.is_shown, self.is_half_shown = the_copy, False

    def _sharing(self) -> list[int]:
        """The parameters that share memory with another one, or with a buffer."""
        buffers = (b for table in self._buffers.values() for b in table.values() if b is not None)
        counts = Counter(map(address, (*self._live, *buffers)))
        return [i for i, param in enumerate(self._live) if counts[address(param)] > 1]

    def _parts(self) -> Iterator[tuple[object, list[int], dict[str, _Table]]]:
        """Each with a key, its parameters and its tables. What may share memory is in one part."""
        sharing = self._sharing()
        for key, tables in self._table_parts():
            yield key, sharing if key == "settings" else [], tables
        yield from ((i, [i], {}) for i in range(len(self._live)) if i not in sharing)

    def _exchange_part(
        self, part: object, indices: list[int], tables: dict[str, _Table], for_good: bool
    ) -> None:
        params = {i: self.params[i] for i in indices if self._live[i].shape == self.params[i].shape}
        incoming = {name: self._tables.get(name, {}) for name in tables}
        swapped: set[int] = set()

        def kept(live: Any, saved: Any) -> Any:
            # Not on a GPU, where a compiled step's CUDA graph holds on to the memory.
            if not for_good and _can_swap(live, saved) and live.is_cpu:
                swapped.add(id(live))
                return live.detach()
            return live if for_good else self._copy(live)

        outgoing_params = {i: kept(self._live[i], saved) for i, saved in params.items()}
        outgoing = {
            name: {key: kept(v, incoming[name].get(key)) for key, v in _entries(name, t).items()}
            for name, t in tables.items()
        }
        exchanged = self._exchanged ^ {part}

        def write(live: Tensor, saved: Tensor) -> None:
            if id(live) in swapped:
                _take_memory(live, saved)
            else:
                live.copy_(shards.split_like(saved, live))

        def finish() -> None:  # it holds both versions of the part, so it can be repeated
            for i, saved in params.items():
                write(self._live[i], saved)
                self.params[i] = outgoing_params[i]
            for name, table in tables.items():
                self._write_table(name, table, incoming[name], write)
            self._tables.update(outgoing)
            self._exchanged, self._unfinished = exchanged, None

        self._unfinished = finish
        finish()

    def _write_table(
        self,
        name: str,
        table: _Table,
        saved: dict[Any, Any],
        write: Callable[[Tensor, Tensor], Any],
    ) -> None:
        if name.startswith(("state", "shared")):
            for key in _entries(name, table).keys() - saved.keys():
                del table[key]
        else:  # what others have added since stays, and what they have removed stays away
            saved = {key: value for key, value in saved.items() if key in table}
        for key, value in saved.items():
            live: Any = table[key] if key in table else None  # noqa: SIM401 - TorchScript's has no get
            if _fits(live, value):
                write(live, value)
            elif not self._was_resized(name, live, value):
                table[key] = map_tensors(value, _for_the_model)

    def _reshard(self) -> None:
        """FSDP2 may hold on to the gathered weights."""
        if any(map(shards.is_sharded, self._live)):
            for module in filter(shards.is_sharded_module, self._model.modules()):
                module.reshard()  # type: ignore[operator]

    def _was_resized(self, name: str, live: Any, saved: Any) -> bool:
        """Whether a buffer has changed its shape along with the parameters, as in a new head."""
        return (
            name.startswith("buffers")
            and getattr(live, "shape", None) != getattr(saved, "shape", None)
            and any(param.shape != shape for param, shape in self._shapes.items())
        )

    def versions(self) -> dict[tuple[str, Any], Any]:
        """For ``copy_changes``: something that differs once a setting or a buffer is changed."""
        return {
            (name, key): version(value) if isinstance(value, Tensor) else copy.copy(value)
            for name, table in self._settings().items()
            for key, value in _entries(name, table).items()
        }

    def copy_changes(self, since: dict[tuple[str, Any], Any]) -> None:
        """Take over the settings and buffers that were changed since then, such as a mask."""
        tables = self._settings()
        for (name, key), now in self.versions().items():
            if (name, key) not in since or _differs(now, since[name, key]):
                self._tables.setdefault(name, {})[key] = self._copy(tables[name][key])

    def state_dict(self) -> dict[str, Any]:
        return {"params": self.params, "tables": self._tables}

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any], is_shown: bool = False) -> None:
        """``is_shown``: whether it was saved with the copy in place."""
        if [p.shape for p in state["params"]] != [p.shape for p in self.params]:
            raise ValueError(
                "this state is from a trial on other parameters: load it into a PerturbOnPlateau "
                "whose optimizer is built like the one that saved it"
            )
        for own, saved in zip(self.params, state["params"], strict=True):
            own.copy_(shards.split_like(saved, own))
        by_shape = {param.shape: param for param in self._live}

        def on_its_device(is_buffer: bool, tensor: Tensor) -> Tensor:
            if not tensor.ndim:  # a step counter stays on the host
                return tensor.clone()
            if tensor.shape in by_shape and not is_buffer:
                return shards.split_like(tensor.clone(), by_shape[tensor.shape])
            return tensor.to(self._live[0].device, copy=True)

        def placed(is_buffer: bool, tensor: Tensor) -> Tensor:
            tensor = on_its_device(is_buffer, tensor)
            return self._copy(tensor) if self._offload else tensor

        self._tables = {
            name: map_tensors(table, partial(placed, name.startswith("buffers")))
            for name, table in state["tables"].items()
        }
        if is_shown:
            self.is_shown, self._exchanged = True, frozenset(key for key, *_ in self._parts())


def version(tensor: Tensor) -> tuple[int, int]:
    """It changes when the tensor is replaced, or written to other than through ``.data``."""
    return id(tensor), 0 if tensor.is_inference() else tensor._version


def _differs(one: Any, other: Any) -> bool:
    """Only plain values are compared: a group may hold anything."""
    return isinstance(one, _NUMBER | str | tuple) and one != other
