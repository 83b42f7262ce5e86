"""Run a user's code on a model for a measurement, and put the model back afterwards."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from pgdot.random_state import is_generator, restore_generators, save_generator, save_generators


@contextmanager
def putting_back(*roots: Any) -> Iterator[None]:
    """Afterwards the global random generators, and these modules or other objects, are as before.

    That covers a module's parameters, its buffers, and its plain attributes: numbers, tensors,
    arrays, random generators, and lists and dicts of those. It also covers the attributes of any
    helper that has a ``state_dict``, and an optimizer's groups but not its state.
    """
    with ExitStack() as stack:
        stack.callback(restore_generators, save_generators())
        todo, seen = list(roots), set()
        while todo:
            value = todo.pop()
            if id(value) not in seen:
                seen.add(id(value))
                todo += _save(value, stack)
        yield


def _save(value: Any, stack: ExitStack) -> Iterable[Any]:
    """Have the stack put this one object back. Returns those that it holds."""
    if isinstance(value, dict):
        items = dict(value)
        stack.callback(_restore_dict, value, items)
        return items.values()
    if isinstance(value, list | deque | set):
        members = list(value)
        stack.callback(_restore_members, value, members)
        return members
    if isinstance(value, tuple):
        return value
    if isinstance(value, Tensor):
        _save_tensor(value, stack)
    elif type(value) is np.ndarray and value.flags.writeable:  # and not a file's memory map
        stack.callback(np.copyto, value, value.copy())
    elif is_generator(type(value)):
        stack.callback(save_generator(value).restore)
    elif isinstance(value, Optimizer):
        return [value.param_groups]
    elif hasattr(type(value), "state_dict") and hasattr(value, "__dict__"):
        return [vars(value)]
    return ()


def _are_same(one: Iterable[Any], other: Iterable[Any]) -> bool:
    return list(map(id, one)) == list(map(id, other))


def _restore_dict(now: dict[Any, Any], before: dict[Any, Any]) -> None:
    if _are_same(now, before) and _are_same(now.values(), before.values()):
        return  # some kinds of dict refuse any write
    for key in now.keys() - before.keys():
        del now[key]
    for key, value in before.items():
        now[key] = value


def _restore_members(now: list[Any] | deque[Any] | set[Any], before: list[Any]) -> None:
    if _are_same(now, before):
        return
    now.clear()
    if isinstance(now, set):
        now.update(before)
    else:
        now.extend(before)


def _save_tensor(tensor: Tensor, stack: ExitStack) -> None:
    if nn.parameter.is_lazy(tensor) or tensor.layout != torch.strided or tensor.is_meta:
        return
    if not tensor.is_inference():  # autograd and the scoring tell from the version what has changed
        stack.enter_context(torch.autograd._unsafe_preserve_version_counter(tensor))
    if tensor.is_leaf:
        stack.callback(_restore_leaf, tensor, tensor.requires_grad, tensor.grad)
    memory = tensor.data
    stack.callback(_restore_values, tensor, memory, memory.clone())


def _restore_values(tensor: Tensor, memory: Tensor, values: Tensor) -> None:
    with torch.inference_mode(memory.is_inference()):
        if not torch.equal(memory, values):  # a constant may be expanded, and refuse a copy
            memory.copy_(values)
        if (tensor.data_ptr(), tensor.shape) != (memory.data_ptr(), memory.shape):
            tensor.data = memory


def _restore_leaf(tensor: Tensor, requires_grad: bool, grad: Tensor | None) -> None:
    if not tensor.is_leaf:  # as after total += loss
        tensor.detach_()
    if tensor.requires_grad != requires_grad:
        tensor.requires_grad = requires_grad
    tensor.grad = grad
