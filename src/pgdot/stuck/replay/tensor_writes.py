"""Save each older tensor just before an operator first writes to it, whatever holds the tensor."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from pgdot.optim.backend import shards
from pgdot.stuck.replay import draws
from pgdot.stuck.replay.obstacles import CannotUndo, Obstacle

# On a GPU these check their first argument with an assert that ends the whole process's use of
# the device. So it is checked beforehand, against these bounds.
_ASSERTED = {
    **dict.fromkeys(("binary_cross_entropy", "bernoulli"), (0.0, 1.0)),
    **dict.fromkeys(("multinomial", "poisson"), (0.0, torch.finfo().max)),
    "_assert_async": (torch.finfo().tiny, torch.inf),
}
_ANY_NUMBER = -torch.finfo().max, torch.finfo().max


_PLAIN, _STRIDED = shards.PLAIN, torch.strided
_address, _users = torch._C._storage_address, torch._C._storage_Use_Count  # type: ignore[attr-defined]


def _each(result: Any) -> Any:
    return result if type(result) is tuple else [result]


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    """Among an operator's arguments or results."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple) and value and not isinstance(value[0], int):
            found += [item for item in value if isinstance(item, Tensor)]
    return found


def address(tensor: Tensor) -> int:
    """The same for all tensors that share memory."""
    if type(tensor) not in shards.PLAIN:
        tensor = getattr(tensor, "_local_tensor", tensor)
    if tensor.layout != torch.strided:
        return id(tensor)
    return int(_address(tensor))


def is_plain(tensor: Tensor) -> bool:
    return type(tensor) in shards.PLAIN and tensor.layout == torch.strided and not tensor.is_nested


def region(tensor: Tensor) -> tuple[Any, ...]:
    """The same for two tensors that see the same numbers in the same way."""
    if not is_plain(tensor):
        return (id(tensor),)
    return address(tensor), tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


def use_memory(tensor: Tensor, memory: Tensor) -> None:
    """``tensor.data = memory``, which can hang the process if the tensor needs a gradient.

    It takes a lock of autograd's while it holds the GIL, and another thread that reads the tensor
    takes the two in the other order.
    """
    is_alike = (tensor.dtype, tensor.device) == (memory.dtype, memory.device) and is_plain(memory)
    if is_alike and tensor.requires_grad and not (tensor.is_inference() or memory.is_inference()):
        # Below autograd, which would drop the node on which DDP and users have their hooks.
        with torch._C._AutoDispatchBelowADInplaceOrView():
            tensor.set_(memory)  # type: ignore[call-overload]
    else:
        tensor.data = memory


class _Operator(NamedTuple):
    op: Any  #: held, so that its id is not used again
    written: tuple[tuple[int, str], ...]  #: the places and names of those arguments
    makes_tensors: bool  #: and does not just give its arguments back, or views of them
    is_random: bool = False


_OPERATORS: dict[int, _Operator] = {}  # by id, which is much faster to hash


def _operator(op: Any) -> _Operator:
    if (schema := getattr(op, "_schema", None)) is None or op.namespace == "fsdp":
        return _Operator(op, (), True)  # FSDP2 fills its own buffers anew for each use
    arguments = list(enumerate(schema.arguments))
    declared = [(i, a.name) for i, a in arguments if a.alias_info and a.alias_info.is_write]
    # Two kinds do not declare their writes: the collectives, and the normalizations.
    is_collective = op.namespace == "c10d"
    undeclared = [
        (i, a.name)
        for i, a in arguments
        if a.name.startswith("running_") or (is_collective and "Tensor" in str(a.type))
    ]
    makes_tensors = any(result.alias_info is None for result in schema.returns)
    return _Operator(op, tuple(declared or undeclared), makes_tensors, draws.is_random(op))


class Watcher(TorchDispatchMode):
    """A mode for calls that run uncompiled."""

    supports_higher_order_operators = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # its wrapper would double the cost of each operator


class TensorWrites(Watcher):
    """``offload`` keeps the saved values in host memory."""

    def __init__(self, offload: bool) -> None:
        super().__init__()
        self._offload = offload
        self._saved: dict[tuple[Any, ...], Tensor] = {}  # the old values, by region
        self._to_restore: list[Callable[[], None]] = []
        self._new: set[int] = set()
        self._versions: list[tuple[Tensor, int]] = []
        self.is_paused = False
        self.dtypes: set[torch.dtype] = set()  #: of the results

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # The usual case, of one plain tensor, is written out: each function call here is traced.
        kwargs, new = kwargs or {}, self._new
        known = _OPERATORS.get(id(op)) or _OPERATORS.setdefault(id(op), _operator(op))
        if self.is_paused:
            return draws.run_operator(op, args, kwargs) if known.is_random else op(*args, **kwargs)
        if args and isinstance(args[0], Tensor) and args[0].is_cuda:
            _check_for_cuda(op, args, kwargs)
        for place, name in known.written:
            given = args[place] if place < len(args) else kwargs.get(name)
            if type(given) in _PLAIN and given.layout is _STRIDED and _address(given) in new:
                continue
            for tensor in tensors_in([given]):
                self.save(tensor)
        result = draws.run_operator(op, args, kwargs) if known.is_random else op(*args, **kwargs)
        if not known.makes_tensors:
            return result
        for made in [result] if type(result) is Tensor else tensors_in(_each(result)):
            self.dtypes.add(made.dtype)
            # Some results share an argument's memory without saying so.
            is_usual = made is result and made.layout is _STRIDED
            if is_usual and _users(place := _address(made)) == 1 and id(made) not in map(id, args):
                new.add(place)
            elif address(made) not in map(address, tensors_in((*args, *kwargs.values()))):
                new.add(address(made))
        return result

    def adopt(self, tensor: Tensor) -> None:
        """Let the call write to this tensor's memory as if it had made it."""
        self._new.add(address(tensor))

    def is_new(self, tensor: Tensor) -> bool:
        return address(tensor) in self._new

    def save(self, tensor: Tensor) -> Tensor:
        """Returns its values from before the call."""
        if address(tensor) in self._new:
            return tensor
        if (key := region(tensor)) not in self._saved:
            self.save_version(tensor)
            view = tensor.data if is_plain(tensor) else tensor
            is_moved = self._offload and is_plain(tensor)
            values = view.to("cpu", copy=True) if is_moved else view.detach().clone()
            self._to_restore.append(partial(_restore, tensor, view, values, tensor.requires_grad))
            self._saved[key] = values
        return self._saved[key]

    def save_array(self, values: np.ndarray) -> None:
        """It may share memory with a tensor, so the two are put back in one order."""
        self._to_restore.append(partial(_restore_array, values, values.copy()))

    def save_version(self, tensor: Tensor) -> None:
        """Autograd refuses a graph of the user's if a tensor in it has been written to since."""
        if not tensor.is_inference():
            self._versions.append((tensor, tensor._version))

    @torch.no_grad()
    def restore(self) -> None:
        """The latest first, since tensors may overlap. If interrupted, call it again."""
        self._saved = {}
        while self._to_restore:
            self._to_restore[-1]()
            self._to_restore.pop()
        _set_versions(self._versions[::-1])
        self._versions = []


def _set_versions(versions: list[tuple[Tensor, int]]) -> None:
    set_counter: Any = torch._C._autograd._unsafe_set_version_counter
    if torch.__version__ < "2.7":  # it takes one at a time
        for tensor, version in versions:
            set_counter(tensor, version)
    elif versions:
        set_counter(*zip(*versions, strict=True))


def _restore(tensor: Tensor, view: Tensor, values: Tensor, needed_gradient: bool) -> None:
    """``view`` is of the memory that the tensor had, should it have been given another shape."""
    if is_plain(view) and not view.untyped_storage().nbytes():  # its owner has freed it since
        return
    target = view
    if is_plain(view) and 0 in view.stride():  # expanded
        once = tuple(slice(None if stride else 1) for stride in view.stride())
        target, values = view[once], values[once]
    with torch.inference_mode() if view.is_inference() else nullcontext():
        target.copy_(values)
        if region(tensor) != region(view):
            use_memory(tensor, view)
    if not needed_gradient and tensor.grad_fn is not None and not tensor._is_view():
        tensor.detach_()  # as after total += loss


def _restore_array(values: np.ndarray, old: np.ndarray) -> None:
    if values.shape != old.shape and values.size == old.size:
        values.shape = old.shape
    if values.flags.writeable and values.shape == old.shape and values.tobytes() != old.tobytes():
        values[...] = old


def _check_for_cuda(op: Any, args: Any, kwargs: Any) -> None:
    name, first = op.__name__.partition(".")[0], args[0]
    if name == "_cudnn_rnn":
        named = dict(zip((a.name for a in op._schema.arguments), args, strict=False))
        if named["train"] and named["dropout"]:
            raise CannotUndo(Obstacle.CUDNN_DROPOUT)
    bounds = _ASSERTED.get(name)
    if name == "_to_copy" and first.is_floating_point() and kwargs.get("dtype") == torch.int64:
        bounds = _ANY_NUMBER  # it may become an index
    if bounds and not ((first.float() >= bounds[0]) & (first.float() <= bounds[1])).all():
        raise ValueError(f"{name} would get NaN, or a number outside its range")
