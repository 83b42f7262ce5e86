"""Watch the torch operations of a step, for faults between the model and the loss."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pgdot.stuck.diagnosis.events import Event, Events, Sighting
from pgdot.stuck.diagnosis.training import Training

_RESHAPES = {"view", "reshape", "flatten", "squeeze", "unsqueeze", "contiguous", "float", "double"}
_KEEPS_PROBABILITIES = _RESHAPES | {
    *("view_as", "reshape_as", "t", "get", "transpose", "permute", "clone", "to", "type"),
    *("type_as", "cpu", "cuda", "getitem", "select", "index_select", "masked_select"),
    *("clamp", "clip", "mean", "interpolate"),
}
_TAKES_LOGITS = {
    *("cross_entropy", "binary_cross_entropy_with_logits", "multilabel_soft_margin_loss"),
    *("log_softmax", "log_sigmoid"),
}
_TAKES_LOG_PROBABILITIES = {"nll_loss": 1, "kl_div": -1, "ctc_loss": -1}  # with their classes' axis
_PAIRING_LOSSES = {"mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss", "poisson_nll_loss"}
_PAIRS_UP = {"sub", "rsub", "subtract", "mul", "multiply", *_PAIRING_LOSSES}
# What a loss written by hand does to its errors. Deliberate pairs go through min, exp or the like.
_SUMS_ERRORS = _RESHAPES | {
    *("abs", "square", "pow", "sqrt", "neg", "add", "sub", "rsub", "mul", "div", "truediv"),
    *("mean", "sum", "norm", "linalg_norm", "linalg_vector_norm"),
}


def is_dense(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided and not value.is_nested


class Call:
    def __init__(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> None:
        self.function, self.args, self.kwargs = function, list(args), kwargs
        #: Without the underscores of ``__sub__`` or ``relu_``.
        self.name: str = getattr(function, "__name__", "").strip("_")
        given = (*args, *kwargs.values())
        flat = (item for arg in given for item in (arg if type(arg) in (list, tuple) else [arg]))
        self.tensors = [item for item in flat if isinstance(item, Tensor)]


class Watcher(TorchFunctionMode):
    """Sees each operation while it is entered. With ``mend``, it also cures the fault."""

    skips_no_grad = True  # most operations of a step are the optimizer's

    def __init__(self, training: Training, events: Events, mend: bool = False) -> None:
        super().__init__()
        self.training, self.events, self.mend = training, events, mend
        # Each tensor is held, so that its id is not used again.
        self._tags: dict[int, tuple[Tensor, Sighting]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.skips_no_grad and not torch.is_grad_enabled():
            return func(*args, **kwargs or {})
        # The undo log traces the user's code. Tracing ours would double a watched step's time.
        trace = sys.gettrace()
        try:
            sys.settrace(None)
            self.before(call := Call(func, args, kwargs or {}))
            sys.settrace(trace)
            result = call.function(*call.args, **call.kwargs)
            sys.settrace(None)
            if call.tensors:
                with suppress(RuntimeError, NotImplementedError):  # a vmapped or nested tensor, say
                    self.after_any(call, result)
            return result
        finally:
            sys.settrace(trace)

    def before(self, call: Call) -> None:
        """It may change the call."""

    def after_any(self, call: Call, result: Any) -> None:
        first = result[0] if isinstance(result, tuple) and result else result
        if isinstance(first, Tensor):
            self.after(call, first)

    def after(self, call: Call, result: Tensor) -> None:
        pass

    def tag(self, tensor: Tensor, sighting: Sighting) -> None:
        self._tags[id(tensor)] = tensor, sighting

    def tag_of(self, value: Any) -> Sighting | None:
        return self._tags[id(value)][1] if id(value) in self._tags else None

    def report_if_trained(self, result: Tensor, event: Event, sighting: Sighting) -> None:
        """What is only computed for a log is no fault, so wait for the backward pass."""

        def report(_: object) -> None:
            self.events.setdefault(event, sighting)

        if result.grad_fn is not None:
            result.grad_fn.register_prehook(report)


class Together(Watcher):
    """Several watchers in one mode, which is several times faster than a mode for each."""

    def __init__(self, *watchers: Watcher) -> None:
        super().__init__(watchers[0].training, {})
        self._watchers = watchers

    def before(self, call: Call) -> None:
        for watcher in self._watchers:
            watcher.before(call)

    def after_any(self, call: Call, result: Any) -> None:
        for watcher in self._watchers:
            with suppress(RuntimeError, NotImplementedError):
                watcher.after_any(call, result)


class Squashing(Watcher):
    """Follows the result of a softmax or a sigmoid, to a function that expects logits."""

    def _squashed_input(self, call: Call) -> Sighting | None:
        tag = self.tag_of(call.args[0]) if call.args else None
        return tag if tag and call.name in (*_TAKES_LOGITS, tag.what) else None

    def before(self, call: Call) -> None:
        if self.mend and (tag := self._squashed_input(call)):
            p = call.args[0]
            call.args[0] = p.logit(1e-7) if tag.what == "sigmoid" else p.clamp_min(1e-30).log()

    def after(self, call: Call, result: Tensor) -> None:
        if not result.requires_grad:
            return
        first = call.tensors[0]
        if tag := self._squashed_input(call):
            what = f"the result of a {tag.what} enters {call.name}, which squashes it again."
            where = f"the {tag.what} in {tag.where}, and {call.name} in {self.training.where()}"
            change = f"Remove that {tag.what}, so that {call.name} gets logits. Use it to predict."
            self.report_if_trained(result, Event.SQUASHED_TWICE, Sighting(what, where, change))
        if call.name in ("softmax", "log_softmax", "cross_entropy") and first.ndim > 1:
            dim = call.kwargs.get("dim", call.args[1] if len(call.args) > 1 else None)
            if first.shape[dim if isinstance(dim, int) else 1] == 1:
                what = f"{call.name} gets a single logit, whose probability is always 1."
                sighting = Sighting(what, self.training.where())
                self.report_if_trained(result, Event.ONE_LOGIT, sighting)
        if call.name in ("softmax", "sigmoid"):
            self.tag(result, Sighting(call.name, self.training.where()))
            self.report_if_trained(result, Event.SQUASHED, Sighting())
        elif call.name == "exp" and first.grad_fn and "LogSoftmax" in first.grad_fn.name():
            self.tag(result, Sighting("softmax", self.training.where()))
        elif tag := self.tag_of(first):
            is_joined = call.name in ("cat", "stack") and all(map(self.tag_of, call.tensors))
            if is_joined or call.name in _KEEPS_PROBABILITIES:
                self.tag(result, tag)


class LogProbabilities(Watcher):
    """Checks the input of those losses of torch's that take log-probabilities."""

    _ROUNDING = 0.01  # of a log_softmax in half precision, and of log(p + 1e-3)

    def _misfit(self, call: Call) -> str | None:
        """What the input is instead."""
        if call.name not in _TAKES_LOG_PROBABILITIES or not call.args:
            return None
        given = call.args[0].detach()
        if not given.numel() or not given.max() > self._ROUNDING:
            return None
        return "probabilities" if given.min() >= 0 and given.max() <= 1 else "logits"

    def before(self, call: Call) -> None:
        if self.mend and (misfit := self._misfit(call)):
            given = call.args[0]
            axis = min(_TAKES_LOG_PROBABILITIES[call.name], given.ndim - 1)
            is_raw = misfit == "logits"
            call.args[0] = given.log_softmax(axis) if is_raw else given.clamp_min(1e-30).log()

    def after(self, call: Call, result: Tensor) -> None:
        if result.requires_grad and (misfit := self._misfit(call)):
            what = f"{call.name} expects log-probabilities, but gets {misfit}, some above 0."
            instead = "to the logits" if misfit == "logits" else "in place of the softmax"
            change = f"Apply log_softmax {instead}, before {call.name}."
            sighting = Sighting(what, self.training.where(), change)
            self.report_if_trained(result, Event.NOT_LOG_PROBABILITIES, sighting)


class Broadcasting(Watcher):
    """Follows a table of all pairs of predictions and targets, to see whether it is the loss."""

    _is_product = False  # whether the latest table is label times score, as in a hinge loss

    def before(self, call: Call) -> None:
        if not (self.mend and _crosses(call)):
            return
        if self.training.where() == self.events[Event.PAIRS_SUMMED].where:
            one, other = call.args[:2]
            is_table = other.numel() > one.numel()
            call.args[1] = (other.diagonal() if is_table else other).reshape_as(one)

    def after(self, call: Call, result: Tensor) -> None:
        if not result.requires_grad:
            return
        tag = None
        if _expands(call, result):
            self.report_if_trained(result, Event.PAIRS, Sighting("", self.training.where()))
        if _crosses(call):
            one, other = call.args[:2]
            is_explicit = any("Unsqueeze" in t.grad_fn.name() for t in (one, other) if t.grad_fn)
            is_with_itself = one.requires_grad and other.requires_grad
            is_never_meant = call.name in _PAIRING_LOSSES and one.ndim != other.ndim
            if is_never_meant or not (is_explicit or is_with_itself):
                shapes = f"{list(one.shape)} meets {list(other.shape)} in {call.name}"
                what = f"shape {shapes}, so each prediction is compared with every target."
                tag, self._is_product = Sighting(what, self.training.where()), call.name == "mul"
            elif is_with_itself:  # as in an energy distance, which is all about pairs
                self.events[Event.PAIRS_ON_PURPOSE] = Sighting()
        elif self._sums_errors(call):
            # A weight for each sample changes nothing. A weight for each pair is deliberate.
            tables = [
                t
                for t in call.tensors
                if t.numel() > 1 and (t.requires_grad or t.numel() >= result.numel())
            ]
            tags = list(map(self.tag_of, tables))
            tag = tags[0] if tags and all(tags) else None
        if tag and result.numel() == 1:
            self.report_if_trained(result, Event.PAIRS_SUMMED, tag)
        elif tag:
            self.tag(result, tag)

    def _sums_errors(self, call: Call) -> bool:
        if call.name in ("relu", "clamp", "clamp_min"):  # of differences, it is a ranking loss
            return self._is_product
        if call.name in ("max", "maximum"):  # of two tables, it is a quantile loss
            return sum(map(bool, map(self.tag_of, call.tensors))) == 2
        return call.name in _SUMS_ERRORS


def _expands(call: Call, result: Tensor) -> bool:
    """Whether shapes were broadcast in a way that could be a mistake."""
    if call.name not in _PAIRS_UP or len(tensors := list(filter(is_dense, call.args[:2]))) < 2:
        return False
    if call.name in _PAIRING_LOSSES:
        return tensors[0].numel() != tensors[1].numel() or _crosses(call)
    return result.numel() > max(tensor.numel() for tensor in tensors)


def _crosses(call: Call) -> bool:
    """Whether a call pairs each value of one tensor with each value of the other."""
    if call.name not in _PAIRS_UP or sum(isinstance(a, Tensor) for a in call.args[:2]) < 2:
        return False
    if any(tensor.is_nested for tensor in call.tensors):
        return False
    one, other = (tensor.shape for tensor in call.args[:2])
    is_loss = call.name in _PAIRING_LOSSES
    if is_loss and one[1:] == (1,) and one[0] > 1 and other == (one[0], one[0]):
        return True  # the target has been broadcast before, as in reward + next_value
    if [n for n in one if n > 1] != [n for n in other if n > 1]:
        return False
    if len(one) == len(other) and not is_loss:  # by hand, a row against a column is on purpose
        return False
    pairs = zip(reversed(one), reversed(other), strict=False)
    return any(a != b for a, b in pairs)


class AtBackward(Watcher):
    """Hands over the first loss that is backpropagated, while it still has its graph."""

    def __init__(self, training: Training, use: Callable[[Tensor], None]) -> None:
        super().__init__(training, {})
        self._uses = [use]

    def before(self, call: Call) -> None:
        if call.name == "backward" and self._uses:
            self._uses.pop()(call.tensors[0])
