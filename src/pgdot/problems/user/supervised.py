"""A user's model on inputs and targets, with any loss. The data is kept on the device."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from pgdot.data.arrays import ImageSet, Samples, map_targets
from pgdot.errors import InputError, blaming
from pgdot.problems import seeding
from pgdot.problems.base import EpochEvaluator, Epochs, Evaluator, flat_gradient
from pgdot.problems.classification import (
    TEST_BATCH,
    as_inputs,
    escape_level,
    in_float64,
    loss_and_accuracy,
)
from pgdot.problems.user.network import Network, NetworkEvaluator, Replicas, check_loss

_OF_CLASSES = (functional.cross_entropy, functional.nll_loss, nn.CrossEntropyLoss, nn.NLLLoss)


class Part(nn.Module):
    """The training, validation or test samples, as buffers, which follow the problem's device."""

    def __init__(self, inputs: Tensor, targets: Any, scale: float) -> None:
        super().__init__()
        self.size, self._scale = len(inputs), scale
        self._inputs, self._targets = self._keep(inputs), map_targets(self._keep, targets)

    def _keep(self, values: Any) -> str:
        name = f"data_{len(self._buffers)}"
        self.register_buffer(name, torch.as_tensor(values), persistent=False)
        return name

    @property
    def labels(self) -> Tensor:
        return getattr(self, self._targets)

    @property
    def has_targets(self) -> bool:
        return self._targets is not None

    def batch(self, index: Any, dtype: torch.dtype, device: Any = None) -> tuple[Tensor, Any]:
        def take(name: str) -> Tensor:
            values = getattr(self, name)
            is_list = (
                isinstance(index, Tensor) and index.ndim == 1 and index.device == values.device
            )
            return (values.index_select(0, index) if is_list else values[index]).to(device)

        inputs = take(self._inputs)
        inputs = inputs.to(dtype).mul_(self._scale) if inputs.dtype == torch.uint8 else inputs
        return as_batch(inputs, map_targets(take, self._targets), dtype)


def as_batch(inputs: Tensor, targets: Any, dtype: torch.dtype) -> tuple[Tensor, Any]:
    """In the types that a model and a loss take. Where there are no targets, the inputs are."""
    inputs = inputs.to(dtype) if inputs.is_floating_point() else inputs
    if targets is None:
        return inputs, inputs.clone()
    return inputs, map_targets(
        lambda t: t.to(dtype) if t.is_floating_point() else t.long(), targets
    )


class Supervised(Network):
    """``factory(layout)`` builds one module per seed; see ``layout`` for its keys."""

    steps_per_epoch: int

    def __init__(
        self,
        samples: Samples,
        batch_size: int,
        standardize: bool,
        factory: Callable[[dict[str, Any]], Any],
        loss: Callable[..., Tensor] | None = None,
        against_inputs: bool = False,
        device: str | None = "cpu",
    ) -> None:
        super().__init__()
        inputs = as_inputs(samples, standardize)
        targets = (None, None) if against_inputs else (samples.train_targets, samples.test_targets)
        self.train_part = Part(inputs.train, targets[0], inputs.scale)
        self.test_part = Part(inputs.test, targets[1], inputs.scale)
        val_targets = samples.val[1] if samples.val and not against_inputs else None
        self.val_part = Part(inputs.val, val_targets, inputs.scale)
        self.batch_size, self.epochs = batch_size, Epochs(len(inputs.train), batch_size)
        self.steps_per_epoch, self.loss = self.epochs.steps, Loss(loss)
        self.is_reusable = loss is None or inspect.isfunction(loss)
        self._described = {"in_shape": tuple(inputs.train.shape[1:]), **inputs.scaling}
        self._described["whole_inputs"] = inputs.train.dtype == torch.int64
        self.has_classes = samples.has_classes and not against_inputs
        # Labels are classes to a loss of the user's own, but numbers to torch's mse_loss.
        if self.has_classes and (not self.loss.is_torchs or takes_classes(loss)):
            self._described["n_classes"] = n_classes = samples.n_classes
            self.escape_level = escape_level(n_classes) if takes_classes(loss) else None
        elif targets[0] is None or isinstance(targets[0], np.ndarray):
            like = inputs.train if targets[0] is None else targets[0]
            self._described["out_shape"] = tuple(like.shape[1:]) or (1,)
        self.has_classes &= "n_classes" in self._described or "binary" in repr(loss)
        module = self._adopt(lambda: factory(self._described), device)
        twice = torch.arange(min(2, self.train_part.size)).expand(2, -1)
        self.stackable = self._can_stack(
            module,
            lambda x: self.stacked(module, x, *self.train_part.batch(twice, x.dtype, device)),
        )

    @property
    def layout(self) -> dict[str, Any]:
        """``in_shape``, and ``n_classes`` or ``out_shape`` where there is one target."""
        return {**super().layout, **self._described}

    def _try(self, module: Any, device: str) -> None:
        dtype = next((p.dtype for p in module.parameters()), torch.float32)
        inputs, targets = self.train_part.batch(slice(3), dtype, device)
        kind = str(inputs.dtype).removeprefix("torch.")
        with torch.enable_grad():
            with blaming(
                f"the model fails on a {kind} batch of shape {tuple(inputs.shape)} on {device}",
                "adapt the model",
            ):
                outputs = module(inputs)
            with (
                blaming("the loss fails on the model's output", "choose a loss that fits it"),
                warnings.catch_warnings(),
            ):
                warnings.filterwarnings("error", "Using a target size")  # torch would broadcast
                loss = self.loss.to(device)(outputs, targets)
        if any(p.requires_grad for p in module.parameters()):
            check_loss(loss, "the loss")
        classes = self._described.get("n_classes")
        if takes_classes(self.loss.function) and classes and outputs.shape[1] < classes:
            raise InputError(f"the data has {classes} classes: give the model as many outputs")

    @torch.enable_grad()
    def stacked(
        self, module: nn.Module, x: Tensor, inputs: Tensor, targets: Any
    ) -> tuple[Tensor, Tensor, Sequence[Tensor | None]]:
        """The losses, the gradient, and its parts, which are None where it does not reach."""
        outputs, parts = self.stacked_outputs(module, x.detach().requires_grad_(), inputs)
        losses = self._stacked_losses(outputs, targets).reshape(len(x)).to(x.dtype)
        grads = torch.autograd.grad(losses.sum(), parts, allow_unused=True)
        return losses.detach(), flat_gradient(parts, grads, 1), grads

    def _some_loss(self, module: Any, device: str) -> Tensor:
        inputs, targets = self.train_part.batch(
            torch.arange(self.epochs.batch_size), self.dtype, device
        )
        return self.loss(module(inputs), targets)

    def _stacked_losses(self, outputs: Any, targets: Any) -> Tensor:
        return torch.vmap(self.loss)(outputs, targets)

    def scores(self, outputs: Any, targets: Any) -> list[Tensor]:
        """A batch's loss, and its accuracy where there are classes."""
        scores = [in_float64(self.loss(outputs, targets).reshape(()))]
        if self.has_classes and isinstance(outputs, Tensor) and outputs.ndim <= 2:
            is_binary = outputs.numel() == len(outputs)
            guesses = outputs.reshape(-1) > 0 if is_binary else outputs.argmax(1)
            if not is_binary or "logits" in repr(self.loss.function):
                scores.append(in_float64(guesses == targets).mean())
        return scores

    def evaluator(self, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> Evaluator:
        return _SupervisedEvaluator(self, x, grad, seeds)

    def working_bytes(self) -> int:
        batch = 8 * self.epochs.batch_size * math.prod(self._described["in_shape"])
        return super().working_bytes() + batch + 8 * self.epochs.n_samples


class _SupervisedEvaluator(EpochEvaluator, NetworkEvaluator):
    def __init__(self, problem: Supervised, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> None:
        super().__init__(problem.epochs, x, grad, seeds)
        self._problem = problem
        self.state = Replicas(problem, x, seeds)

    def _evaluate_rows(self, rows: list[int], index: Tensor) -> tuple[Tensor, Tensor]:
        problem = self._problem
        if problem.stackable and len(rows) > 1:
            batch = problem.train_part.batch(self.samples()[index], self.x.dtype)
            losses, grad, parts = problem.stacked(self.state.modules[0], self.x[index], *batch)
            self.note_unused(rows, parts)
            return losses, grad
        return super()._evaluate_rows(rows, index)

    def module_loss(self, module: Any, row: int) -> Tensor:
        inputs, targets = self._problem.train_part.batch(self.samples()[row], self.x.dtype)
        return self._problem.loss(module(inputs), targets)

    def scores_on(self, stage: str) -> tuple[Tensor, ...]:
        part = getattr(self._problem, f"{stage}_part")
        return self._scores_on(part) if part.size else ()

    def _scores_on(self, part: Part) -> tuple[Tensor, ...]:
        return tuple(self.state.in_eval_mode(self.step, partial(self._scores, part)).T)

    def _scores(self, part: Part, module: nn.Module) -> Tensor:
        problem, totals = self._problem, []
        # In training's batches, so that a loss that sums is on the same scale in both.
        size = problem.epochs.batch_size if problem.loss.function else TEST_BATCH
        for first in range(0, part.size, size):
            inputs, targets = part.batch(
                torch.arange(first, min(first + size, part.size)), self.x.dtype
            )
            totals.append(torch.stack(problem.scores(module(inputs), targets)) * len(inputs))
        return torch.stack(totals).sum(0) / part.size


class Classifier(Supervised):
    """The default for data with labels: ``factory(layout)`` must give logits for cross-entropy."""

    def __init__(
        self,
        images: ImageSet,
        batch_size: int,
        standardize: bool,
        factory: Callable[[dict[str, Any]], Any],
        device: str | None = "cpu",
    ) -> None:
        super().__init__(images.as_samples, batch_size, standardize, factory, device=device)
        self.escape_level = escape_level(images.n_classes)

    def seed_generators(self, seed: int, purpose: seeding.Purpose, moment: int = 0) -> None:
        seeding.seed_torch(seed, purpose, moment)  # stored runs were made without seeding NumPy

    @torch.no_grad()
    def _try(self, module: Any, device: str) -> None:
        sample, _ = self.train_part.batch(torch.arange(2), torch.float32, device)
        with blaming(
            f"the model fails on a float32 batch of shape {tuple(sample.shape)} on {device}",
            "adapt the model, or problem.image_size. loss=cross_entropy keeps whole-number inputs",
        ):
            logits, classes = module(sample), self._described["n_classes"]
        if not isinstance(logits, Tensor) or logits.shape != (2, classes):
            got = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise InputError(
                f"for 2 inputs the model must return logits of shape (2, {classes}), but "
                f"returned {got}: end it with a layer of {classes} outputs, or choose a loss=…"
            )

    def _stacked_losses(self, outputs: Any, targets: Any) -> Tensor:
        return functional.cross_entropy(outputs.mT, targets, reduction="none").mean(1)

    def scores(self, outputs: Any, targets: Any) -> list[Tensor]:
        numbers = torch.arange(len(outputs), device=outputs.device)
        scores = loss_and_accuracy(lambda rows: outputs[rows].float().T[None], numbers, targets)
        return [score[0] for score in scores]

    def evaluator(self, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> Evaluator:
        return _ClassifierEvaluator(self, x, grad, seeds)


class _ClassifierEvaluator(_SupervisedEvaluator):
    def _scores_on(self, part: Part) -> tuple[Tensor, ...]:
        def logits(numbers: Tensor) -> Tensor:
            inputs = part.batch(numbers, self.x.dtype)[0]
            return self.state.in_eval_mode(self.step, lambda module: module(inputs.clone()).T)

        return loss_and_accuracy(logits, torch.arange(part.size), part.labels)


# Losses


def _origin(function: Any) -> Any:
    function = getattr(function, "func", function)  # a partial
    return type(function) if isinstance(function, nn.Module) else function


def takes_classes(function: Any) -> bool:
    return _origin(function) in _OF_CLASSES


class Loss(nn.Module):
    """``function(outputs, targets)``; without one, cross-entropy for labels and else the MSE.

    torch's own losses take one tensor, so over several outputs they are summed.
    """

    def __init__(self, function: Callable[..., Tensor] | None) -> None:
        super().__init__()
        self.function = function
        self.is_torchs = str(getattr(_origin(function), "__module__", "")).startswith("torch.")
        self._has_own_shapes = self.is_torchs and (
            takes_classes(function) or "margin" in repr(function).lower()
        )
        if isinstance(function, nn.Module) and list(function.parameters()):
            raise InputError("a loss with parameters is not supported: move them into the model")

    def forward(self, outputs: Any, targets: Any) -> Any:
        if self.function is not None and not self.is_torchs:
            return self.function(outputs, targets)
        if isinstance(outputs, Tensor) and isinstance(targets, Tensor):
            return self._one(outputs, targets)
        return sum(self._one(*pair) for pair in _pairs(outputs, targets))

    def _one(self, output: Tensor, target: Tensor) -> Tensor:
        if self.function is None and not target.is_floating_point():
            return functional.cross_entropy(output, target)
        function = functional.mse_loss if self.function is None else self.function
        if self._has_own_shapes:
            return function(output, target)
        # [n, 1] against [n] would broadcast to [n, n], and train on the wrong loss.
        if output.numel() != target.numel() or output.shape[:1] not in (target.shape[:1], ()):
            raise InputError(
                f"the model's output has shape {tuple(output.shape)} and the target "
                f"{tuple(target.shape)}: make them equal, or choose another loss"
            )
        if output.ndim > 2 and target.ndim > 2 and output.squeeze().shape != target.squeeze().shape:
            raise InputError(
                f"the model's output {tuple(output.shape)} has its dimensions in another order "
                f"than the target {tuple(target.shape)}: permute it"
            )
        return function(output, target.reshape(output.shape).to(output.dtype))


def _pairs(outputs: Any, targets: Any) -> list[tuple[Tensor, Tensor]]:
    if isinstance(targets, Mapping):
        if isinstance(outputs, Mapping) and targets.keys() <= outputs.keys():
            return [(outputs[name], target) for name, target in targets.items()]
    elif isinstance(outputs, tuple | list) and _describe(outputs) == _describe(targets):
        return list(zip(outputs, targets, strict=True))
    raise InputError(
        f"the model gives {_describe(outputs)} and the data {_describe(targets)}, so they "
        "cannot be paired: write a function of (outputs, targets), and name it in loss._target_"
    )


def _describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"the keys {list(value)}"
    return (
        f"{len(value)} tensors"
        if isinstance(value, tuple | list)
        else f"one {type(value).__name__}"
    )
