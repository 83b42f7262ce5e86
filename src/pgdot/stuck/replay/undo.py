"""``UndoLog``: make a call, and undo what it wrote to tensors and Python objects."""

import contextvars
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from types import FrameType
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor

from pgdot.optim.backend import shards
from pgdot.stuck.replay import outputs
from pgdot.stuck.replay.draws import Draws
from pgdot.stuck.replay.interception import Interceptions, do_nothing, this_thread
from pgdot.stuck.replay.obstacles import CannotUndo, Obstacle
from pgdot.stuck.replay.python_state import Experience, PythonState
from pgdot.stuck.replay.tensor_writes import TensorWrites

Result = TypeVar("Result")

_SIGNALS = list(signal.Signals)
_ONE_AT_A_TIME = threading.RLock()  # the functions that are replaced are the whole process's


class UndoLog:
    """For one call. ``offload`` keeps the old values of tensors in host memory.

    Without ``records``, only what is saved by hand is undone. That is for pgdot's own steps.
    With ``may_delegate``, the call may use other threads and processes, whose work stays done.
    """

    def __init__(
        self,
        experience: Experience | None = None,
        *,
        offload: bool = False,
        records: bool = True,
        may_delegate: bool = False,
    ) -> None:
        self._may_delegate = may_delegate
        self._interceptions, self._records = Interceptions(), records
        self.tensors, self.files = TensorWrites(offload), outputs.Files()
        experience = experience or Experience()
        self._draws = Draws(experience.shared_generators, experience.names)
        self.python = PythonState(experience, self._interceptions, self.tensors, self._draws)
        self._to_stop: list[Callable[[], Any]] = []  # each can be repeated
        self._to_undo: list[Callable[[], Any]] = []
        self._signals = _HeldSignals()
        self._outer: tuple[Any, Any] = this_thread.log, sys.gettrace()
        self.has_drawn = False  #: whether the call took random numbers from a global generator

    def run(
        self,
        function: Callable[[], Result],
        roots: Iterable[Any] = (),
        prepare: Callable[["UndoLog"], Any] | None = None,
    ) -> Result:
        """``roots``: objects that the function uses, and that only pgdot's own code leads to.

        ``prepare`` may change things first, if it saves them in this log.
        It raises ``CannotUndo`` just before the call would do something for good.
        """
        with _ONE_AT_A_TIME:
            try:
                try:
                    self._start([function, *roots], prepare)
                    self._signals.lets_ctrl_c_through = True
                    return contextvars.copy_context().run(function)
                except (ValueError, TypeError) as error:
                    if self.python.has_locked_arrays and "read-only" in str(error):
                        raise CannotUndo(Obstacle.WRITES_ARRAY) from None
                    raise
                finally:
                    self._finish()
            finally:
                self._finish()  # Ctrl-C may have come just before the first

    @property
    def ran_compiled_code(self) -> bool:
        """Whether the real call runs code that this one ran uncompiled."""
        return any(code.co_name == "compile_wrapper" for code in self.python.entered.values())

    @property
    def precision(self) -> float:
        """The coarsest rounding among its operators' results."""
        kinds = (kind for kind in self.tensors.dtypes if kind.is_floating_point)
        return max((torch.finfo(kind).eps for kind in kinds), default=0.0)

    def _start(self, roots: list[Any], prepare: Callable[["UndoLog"], Any] | None) -> None:
        if self._records:
            self._signals.hold()
        self._to_undo += [
            *(self.python.clear, self.files.restore, torch.clear_autocast_cache),
            *(self._rewind_generators, self.python.restore),
            *(self.tensors.restore, self._reshard),
        ]
        self._to_stop.append(partial(torch.set_grad_enabled, torch.is_grad_enabled()))
        torch.clear_autocast_cache()  # an autocast around the step holds casts of other weights
        if prepare is not None:
            prepare(self)
        self._to_stop.append(self._stop_recording)
        if self._records:
            self._intercept()
            self._draws.watch()
            self.python.start(roots)
            # Compiled code and autograd's threads would write unseen.
            self._enter(torch.compiler.set_stance("force_eager"))
            self._enter(torch.autograd.set_multithreading_enabled(False))
            self._enter(self.tensors)
            this_thread.log = self
            sys.settrace(self._trace)

    def _enter(self, context: AbstractContextManager[Any]) -> None:
        entered: list[Any] = []
        self._to_stop.append(lambda: entered and entered.pop().__exit__(None, None, None))
        _enter_and_note(context, entered)

    def _intercept(self) -> None:
        add = self._interceptions.add
        self.files.intercept(self._interceptions)
        outputs.silence(self._interceptions)
        if not self._may_delegate:
            outputs.refuse_delegation(self._interceptions)
        add(torch.autograd, "_engine_run_backward", self._backward)
        add(sys, "breakpointhook", do_nothing)  # a debugger would take the trace function
        add(Tensor, "numpy", self._numpy)
        for name in ("from_numpy", "as_tensor", "asarray"):
            add(torch, name, _sharing_memory)
        add(torch.cuda.CUDAGraph, "replay", _refuse_graph)

    def _trace(self, frame: FrameType, *_: Any) -> Any:
        if id(code := frame.f_code) not in self.python.entered:
            if code.co_name == "_find_and_load":  # an import is for good
                self._pause(keeps_tracing=True)
                return self._until_imported
            self.python.entered[id(code)] = code
            self.python.enter(frame)
        return None

    def _until_imported(self, frame: FrameType, event: str, _: Any) -> Any:
        if event == "return":
            self._resume()
        return self._until_imported

    def _pause(self, keeps_tracing: bool = False) -> None:
        sys.settrace((lambda *_: None) if keeps_tracing else None)
        self._interceptions.remove()
        this_thread.log, self.tensors.is_paused = None, True

    def _resume(self) -> None:
        this_thread.log, self.tensors.is_paused = self, False
        self._interceptions.install()
        sys.settrace(self._trace)

    def _stop_recording(self) -> None:
        self._interceptions.clear()
        this_thread.log = self._outer[0]
        if self._records:
            sys.settrace(self._outer[1])

    def _backward(self, real: Callable[..., Any], outputs: Any, *args: Any, **options: Any) -> Any:
        """A graph from before the call would be used up, and the real call needs it."""
        older = self.python.older_nodes
        nodes = [getattr(output, "grad_fn", None) for output in outputs] if older else []
        seen = set()
        for node in nodes:
            if node in older:
                raise CannotUndo(Obstacle.OLDER_GRAPH)
            if node is not None and node not in seen:
                seen.add(node)
                nodes += [earlier for earlier, _ in node.next_functions]
        return real(outputs, *args, **options)

    def _numpy(self, real: Callable[..., Any], tensor: Tensor, **options: Any) -> Any:
        """A write through the array would pass no operator."""
        if tensor.is_cpu:
            self.tensors.save(tensor)
        return real(tensor, **options)

    def _reshard(self) -> None:
        """After a forward pass alone, FSDP2 still has the gathered weights in the model."""
        if "torch.distributed.fsdp" in sys.modules:
            for module in filter(shards.is_sharded_module, self.python.reached_modules()):
                module.reshard()  # type: ignore[operator]

    def _rewind_generators(self) -> None:
        self.has_drawn |= bool(self._draws.rewind())

    def _finish(self) -> None:
        self._signals.lets_ctrl_c_through = False
        errors: list[BaseException] = []
        for todo in (self._to_stop, self._to_undo):
            while todo:
                try:
                    todo[-1]()
                except KeyboardInterrupt as error:  # it waits until all is back
                    errors.insert(0, error)
                    continue
                except Exception as error:
                    errors.append(error)
                todo.pop()
        self._signals.release()
        if errors:
            raise errors[0]


def _sharing_memory(real: Callable[..., Tensor], *args: Any, **options: Any) -> Tensor:
    """torch warns of an array that the log has made read-only. Its own writes are seen anyway."""
    warnings.filters.insert(0, ignored := ("ignore", None, UserWarning, None, 0))  # type: ignore[attr-defined]
    try:
        return real(*args, **options)
    finally:
        warnings.filters.remove(ignored)  # type: ignore[attr-defined]


def _refuse_graph(*_: Any) -> NoReturn:
    raise CannotUndo(Obstacle.CUDA_GRAPH)


class _HeldSignals:
    """A handler would set its flag inside the call, and that would be undone. So it runs after."""

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._received: list[int] = []
        self.lets_ctrl_c_through = False

    def hold(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if callable(handler := signal.getsignal(number)):
                    self._handlers[number] = handler
                    signal.signal(number, self._receive)

    def _receive(self, number: int, _: Any) -> None:
        if self.lets_ctrl_c_through and self._handlers[number] is signal.default_int_handler:
            self.lets_ctrl_c_through = False
            raise KeyboardInterrupt
        self._received.append(number)

    def release(self) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._receive:
                signal.signal(number, handler)
        while self._received:
            signal.raise_signal(self._received.pop(0))


@contextmanager
def for_good() -> Iterator[None]:
    """Inside an extra call, for pgdot's own work: what this writes is not recorded."""
    if (log := this_thread.log) is None:
        yield
        return
    log._pause()
    try:
        yield
    finally:
        log._resume()


def _leave_in_child() -> None:
    """A loader's worker that is forked inside an extra call is a process like any other."""
    this_thread.draws = None
    if (log := this_thread.log) is not None:
        log._pause()
        log._signals.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_in_child)


def _enter_and_note(context: AbstractContextManager[Any], entered: list[Any]) -> None:
    """A Ctrl-C after entering, and before noting it, would leave the context open for good.

    So both are one statement, which leaves an interrupt as little room as Python allows.
    """
    _ = context.__enter__(), entered.append(context)  # type: ignore[func-returns-value]
