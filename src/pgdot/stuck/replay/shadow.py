"""Take the user's training step on a copy of the run, just before the run takes it.

The user's function knows only one model and one optimizer. So the copy is put into them. That is
one more write of the extra call, and the undo log takes it back with all the others.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves

from pgdot.optim.backend import ranks, shards
from pgdot.optim.interop.optimizers import hookable_optimizers
from pgdot.stuck.replay import host_scalars
from pgdot.stuck.replay.obstacles import CannotUndo, Failure, Obstacle, is_out_of_memory
from pgdot.stuck.replay.python_state import Experience
from pgdot.stuck.replay.snapshot import Snapshot, version
from pgdot.stuck.replay.undo import UndoLog, for_good


class Call(NamedTuple):
    """A training step, or one batch of a step that accumulates gradients."""

    function: Callable[[], Any]  #: it returns the loss, or None if the batch is skipped
    roots: Iterable[Any] = ()  #: see ``UndoLog.run``
    ends_step: bool = True
    may_delegate: bool = False  #: see ``UndoLog``
    is_users: bool = True  #: False if only pgdot's own code runs, which need not be recorded
    is_late: bool = (
        False  #: whether it comes after the real call, and so sees what that has changed
    )


@dataclass
class Repetition:
    """The extra calls of one step."""

    losses: list[host_scalars.Value] = field(default_factory=list)
    failure: Failure | None = None
    precision: float = 0.0
    is_compiled: bool = False
    has_drawn: bool = False
    is_late: bool = False

    def loss(self, combine: Callable[[list[Any]], Any]) -> host_scalars.Value:
        """The step's, from those of its batches."""
        return combine(self.losses) if self.losses and not self.failure else math.nan

    def repeats(self, own: float, real: float, noise: float, device: torch.device) -> bool:
        """Whether a copy that equals the run got its loss. ``noise`` is that of one step's loss."""
        if self.is_late or (
            self.is_compiled and self.has_drawn
        ):  # compiled dropout has other masks
            return True
        tolerance = max(1e-6, 4 * self.precision) * abs(real)
        if self.is_compiled or device.type != "cpu":  # they add in another order, or in any
            tolerance += 1e-5 * abs(real) + 0.05 * noise
        return not abs(own - real) > tolerance


class ShadowRun:
    """Copies the run when it is made. Call ``follow_the_user`` before a step, ``mark`` after it."""

    def __init__(
        self,
        params: list[Tensor],
        optimizer: Optimizer,
        model: nn.Module | None,
        offload: bool,
        shared_generators: set[str],
    ) -> None:
        self.params, self._optimizer, self._model = params, optimizer, model
        self._device, self._offload = params[0].device, offload
        self._experience = Experience(shared_generators=shared_generators)
        self.snapshot = Snapshot(params, optimizer, model, offload)
        self.is_live = False  #: whether the copy has become the real run, and the old run waits
        self._grads: list[Tensor | None] = [None] * len(params)
        self._is_ahead = False  # from its step until the run's has ended, which may save a state
        self._shared: list[Tensor] = []
        self._versions: tuple[Any, list[Any]] | None = None

    def _grad_versions(self) -> list[Any]:
        return [None if p.grad is None else version(p.grad) for p in self.params]

    @torch.no_grad()
    def note_shared_weights(self) -> None:
        """In ``train``: where the copy now has the run's weights, it takes the run's step too."""
        pairs = zip(self.params, self.snapshot.params, strict=True)
        self._shared = [param == real.to(param.device) for param, real in pairs]

    @torch.no_grad()
    def mark(self) -> None:
        own = self.snapshot.params
        for i, is_shared in enumerate(self._shared):
            place = own[i].device
            own[i].copy_(self.params[i].to(place).where(is_shared.to(place), own[i]))
        self._shared, self._is_ahead = [], False
        self._versions = self.snapshot.versions(), self._grad_versions()

    @torch.no_grad()
    def follow_the_user(self) -> None:
        """Apply to the copy what the user's code did since ``mark``, such as zero_grad()."""
        if self.is_live or self._is_ahead:
            return
        if self._versions is not None:
            self.snapshot.copy_changes(self._versions[0])
        for i, now in enumerate(self._grad_versions()):
            if self._versions is None or now != self._versions[1][i]:
                grad = self.params[i].grad
                self._grads[i] = None if grad is None else grad.detach().clone()

    def train(self, call: Call, found: Repetition, wrap: Callable[[Call], Any]) -> None:
        """``wrap(call)`` takes the step, and the copy keeps the result. A failure spoils it."""

        def step(log: UndoLog) -> Any:
            loss = _scalar(wrap(call))
            with for_good():
                self._collect(log)
            return loss

        self._is_ahead = True
        self._call(call, found, step, self._lend_to_train)

    def look(self, call: Call, found: Repetition, *, at_the_copy: bool) -> None:
        """Call a function that gives a number, on the copy or on the run. Neither changes."""
        lend = (lambda log: self.snapshot.lend(log, keeps=False)) if at_the_copy else None
        self._call(call, found, lambda _: _scalar(call.function()), lend)

    def _call(
        self,
        call: Call,
        found: Repetition,
        function: Callable[[UndoLog], Any],
        prepare: Callable[[UndoLog], None] | None,
    ) -> None:
        log = UndoLog(
            self._experience,
            offload=self._offload,
            records=call.is_users,
            may_delegate=call.may_delegate,
        )

        def together() -> Any:
            with _failing_together(self._device):
                return function(log)

        try:
            roots = call.function, *call.roots, self._model, self._optimizer, self.params
            if call.is_users:
                check_for_hidden_state(self._model)
            loss = log.run(together, roots, prepare)
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # also sys.exit(), as at a loss of NaN
            found.failure = _agreed(failure_of(error))
            return
        found.losses += [] if loss is None else [loss]
        found.precision = max(found.precision, log.precision)
        found.is_compiled |= log.ran_compiled_code
        found.has_drawn |= log.has_drawn
        found.is_late |= call.is_late

    @torch.no_grad()
    def _lend_to_train(self, log: UndoLog) -> None:
        self.snapshot.lend(log, keeps=True)
        for param, grad in zip(self.params, self._grads, strict=True):
            log.python.save_tensor(param)
            if param.grad is not None and param.grad._is_view():  # of DDP's bucket
                log.tensors.save(param.grad)
            if grad is not None:
                log.tensors.adopt(grad)
            param.grad = grad
        self._grads = [None] * len(self.params)  # so that zero_grad() frees them

    @torch.no_grad()
    def _collect(self, log: UndoLog) -> None:
        self.snapshot.collect(log)
        grads = (param.grad for param in self.params)
        self._grads = [g if g is None or log.tensors.is_new(g) else g.clone() for g in grads]

    def go_live(self) -> None:
        self._grads = []
        self.snapshot.show(the_copy=True)
        self.is_live = True

    def take_back(self) -> None:
        self.is_live = False
        self.snapshot.show(the_copy=False, for_good=True)

    def finish_switching(self) -> None:
        """If one of those two was interrupted, the run or the copy is put in place whole."""
        while self.snapshot.is_shown != self.is_live or self.snapshot.is_half_shown:
            with suppress(KeyboardInterrupt):  # a second Ctrl-C must wait for the first
                self.snapshot.show(the_copy=self.is_live, for_good=not self.is_live)

    def state_dict(self) -> dict[str, Any]:
        self.follow_the_user()
        return self.snapshot.state_dict()

    def load_state_dict(self, state: dict[str, Any], is_live: bool) -> None:
        self.snapshot.load_state_dict(state, is_shown=is_live)
        self.is_live = is_live


def _scalar(loss: Any) -> host_scalars.Value | None:
    return None if loss is None else host_scalars.scalar(loss, host_scalars.STEP_FUNCTION)


def failure_of(error: BaseException, otherwise: Obstacle | None = None) -> Failure:
    """``otherwise`` is what any other error stands for. By default it is the step's own."""
    if isinstance(error, CannotUndo):
        return error.failure
    if is_out_of_memory(error):
        return Failure(Obstacle.NO_MEMORY)
    text = repr(error)[:200]
    return Failure(otherwise, f" ({text})" if otherwise else f"its step raised {text}")


def _agreed(failure: Failure) -> Failure:
    """All ranks have failed, and must go the same way."""
    if not ranks.several():
        return failure
    found = ranks.gathered(failure)
    return next(
        (one for one in found if one.obstacle), Failure(None, "its step raised an exception")
    )


def check_for_hidden_state(model: nn.Module | None) -> None:
    """Before any extra call, since cuDNN seeds that state anew when a generator is put back."""
    if model is None or not (torch.cuda.is_initialized() and torch.backends.cudnn.enabled):
        return
    for rnn in (layer for layer in model.modules() if isinstance(layer, nn.RNNBase)):
        if rnn.dropout and rnn.num_layers > 1 and next(rnn.parameters()).is_cuda:
            raise CannotUndo(Obstacle.CUDNN_DROPOUT)


def step_and_move(
    call: Call,
    optimizer: Optimizer,
    move: Callable[[], None],
    look: Callable[[], None] | None = None,
) -> Any:
    """Move the weights right after ``optimizer.step()``, so that a clamp in the step still applies.

    ``look`` is called after the step of each optimizer inside, while the gradients are there.
    """
    members, moves = hookable_optimizers(optimizer), [move]

    @torch.no_grad()
    def after_optimizer(member: Optimizer | None, *_: object) -> None:
        if look and member:
            look()
        if moves and (member is None or member is members[0]):
            moves.pop()()

    with ExitStack() as stack:
        for member in members:
            stack.enter_context(member.register_step_post_hook(after_optimizer))
        loss = call.function()
    if call.ends_step:  # the optimizer may run no hooks, or may not have stepped
        after_optimizer(None)
    return loss


@contextmanager
def _failing_together(device: torch.device) -> Iterator[None]:
    """If the body raises on any rank, this raises on all, so that none hangs.

    DDP and FSDP2 communicate at the start of a forward pass and during the backward pass. Just
    before, the ranks ask each other whether any has failed. A rank that has failed answers once, so
    all stop at the same point.
    """
    if not ranks.several():
        yield
        return
    have_stopped, communicating = False, dict[nn.Module, None]()

    def check(*_: object) -> None:
        nonlocal have_stopped
        if have_stopped := ranks.on_any(False, device):
            raise RuntimeError("the trial has failed on another rank")

    def before_forward(module: nn.Module, _: Any) -> None:
        if isinstance(module, DistributedDataParallel) or shards.is_sharded_module(module):
            communicating[module] = None
            check()

    def after_forward(module: nn.Module, _: Any, output: Any) -> None:
        leaves = tree_leaves(output) if module in communicating else []
        if tensors := [t for t in leaves if isinstance(t, Tensor) and t.requires_grad]:
            torch.autograd.graph.register_multi_grad_hook(tensors, check, mode="any")

    try:
        with (
            register_module_forward_pre_hook(before_forward),
            register_module_forward_hook(after_forward),
        ):
            yield
        check()
    except (Exception, CannotUndo, SystemExit):
        if not have_stopped:
            ranks.on_any(True, device)
        for module in filter(shards.is_sharded_module, communicating):
            with suppress(AttributeError, RuntimeError):  # an older torch, or not the root
                module.reset_iter_state()  # type: ignore[operator]
        raise
