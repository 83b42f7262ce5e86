"""A user's ``nn.Module`` as a classifier. It knows nothing of seeds."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from pgdot.data.images import ImageSet
from pgdot.errors import InputError, brief
from pgdot.problems import seeding
from pgdot.problems.base import Evaluator
from pgdot.problems.classification import BatchEvaluator, Classification


def _trainable(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: p for name, p in module.named_parameters() if p.requires_grad}


class Model(Classification):
    """``factory(in_shape, n_classes)`` builds one module per seed.

    Seeds are stacked with ``torch.vmap`` when the module is a pure function of its trainable
    parameters. Otherwise (BatchNorm, dropout, branches on values) they run one by one.
    """

    def __init__(
        self,
        images: ImageSet,
        batch_size: int,
        standardize: bool,
        factory: Callable[[tuple[int, ...], int], Any],
    ) -> None:
        super().__init__(images, batch_size, standardize)
        self._factory = factory
        module = self.build(0)
        self.shapes = [tuple(p.shape) for p in _trainable(module).values()]
        if not self.d:
            raise InputError("the model has no trainable parameters: leave requires_grad on")
        self.stackable = self._can_stack(module)

    def as_images(self, inputs: Tensor) -> Tensor:
        return (inputs * self.scale).unflatten(-1, self.in_shape)

    def build(self, seed: int) -> nn.Module:
        seeding.seed_torch(seed, "start")
        module = self._factory(self.in_shape, self.n_classes)
        if not isinstance(module, nn.Module):
            raise InputError(
                f"model._target_ gave a {type(module).__name__}: it must give an nn.Module"
            )
        sample = self.as_images(self.train_inputs[:2].cpu().float())
        try:
            with torch.no_grad():
                logits = module.eval()(sample)  # this also gives lazy modules their shapes
        except Exception as error:
            raise InputError(
                f"the model fails on a float32 batch of shape {tuple(sample.shape)} "
                f"({brief(error)}): adapt the model, or problem.image_size"
            ) from error
        if not isinstance(logits, Tensor) or logits.shape != (2, self.n_classes):
            got = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise InputError(
                f"for 2 inputs the model must return logits of shape (2, {self.n_classes}), "
                f"but returned {got}: end it with a layer of {self.n_classes} outputs"
            )
        return module.train()

    def _can_stack(self, module: nn.Module) -> bool:
        if list(module.buffers()) or not all(p.requires_grad for p in module.parameters()):
            return False
        if any(map(_holds_tensor, module.modules())):
            return False
        x = nn.utils.parameters_to_vector(module.parameters()).expand(2, -1)
        inputs, labels = self.train_inputs[:2].float(), self.train_labels[:2]
        try:
            with warnings.catch_warnings(action="error"):  # vmap warns where it would only loop
                self.stacked(module, x, inputs.expand(2, -1, -1), labels.expand(2, -1))
        except Exception:
            return False
        return True

    @torch.enable_grad()
    def stacked(
        self, module: nn.Module, x: Tensor, inputs: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        x = x.detach().requires_grad_()
        params = dict(zip(_trainable(module), self.split(x), strict=True))
        call = torch.vmap(lambda p, batch: torch.func.functional_call(module, p, (batch,)))
        logits = call(params, self.as_images(inputs))
        losses = cross_entropy(logits.mT, labels, reduction="none").mean(1)
        return losses.detach(), torch.autograd.grad(losses.sum(), x)[0]

    def start(self, seed: int) -> Tensor:
        """The module's own initialization."""
        return torch.cat([p.detach().flatten() for p in _trainable(self.build(seed)).values()])

    def evaluator(self, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> Evaluator:
        return _ModelEvaluator(self, x, grad, seeds)


def _holds_tensor(module: nn.Module) -> bool:
    """A plain tensor attribute may differ between seeds, as a buffer may."""
    return any(isinstance(value, Tensor) for value in vars(module).values())


class _ModelEvaluator(BatchEvaluator):
    problem: Model

    def __init__(self, problem: Model, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> None:
        super().__init__(problem, x, grad, seeds)
        self._modules = nn.ModuleList(problem.build(seed) for seed in seeds).to(x.device)
        self._params = [list(_trainable(module).values()) for module in self._modules]
        for params, row in zip(self._params, x, strict=True):
            for param, view in zip(params, problem.split(row), strict=True):
                param.data = view

    def _evaluate_rows(self, rows: list[int], index: Tensor) -> tuple[Tensor, Tensor]:
        if self.problem.stackable and len(rows) > 1:
            chosen = self.x[index], self.inputs[index], self.labels[index, 0]
            return self.problem.stacked(self._modules[0], *chosen)
        losses, grads = zip(*map(self._evaluate_one, rows), strict=True)
        return torch.stack(losses), torch.stack(grads)

    @torch.enable_grad()
    def _evaluate_one(self, row: int) -> tuple[Tensor, Tensor]:
        seeding.seed_torch(self.seeds[row], "forward", self.step)
        logits = self._modules[row](self.problem.as_images(self.inputs[row]))
        loss = cross_entropy(logits, self.labels[row, 0])
        grads = torch.autograd.grad(loss, self._params[row], materialize_grads=True)
        return loss.detach(), torch.cat([grad.flatten() for grad in grads])

    def _logits(self, inputs: Tensor) -> Tensor:
        logits = []
        for seed, module in zip(self.seeds, self._modules, strict=True):
            seeding.seed_torch(seed, "forward", self.step)
            logits.append(module.eval()(self.problem.as_images(inputs)).T)
            module.train()
        return torch.stack(logits)

    def state_dict(self) -> dict[str, Any]:
        return {name: buffer.clone() for name, buffer in self._modules.named_buffers()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, buffer in self._modules.named_buffers():
            buffer.copy_(state[name])
