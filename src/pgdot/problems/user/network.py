"""Train a user's ``nn.Module`` for many seeds: a copy each, with its weights in a row of ``x``."""

import math
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from pgdot.errors import InputError, blaming
from pgdot.problems import seeding
from pgdot.problems.base import Evaluator, Problem, flat_gradient
from pgdot.problems.relu_network import ReLUNetwork
from pgdot.problems.roles import roles_of, traced_roles
from pgdot.problems.user import batch_norm
from pgdot.put_back import putting_back


class Network(Problem):
    """A problem whose iterate is the trainable parameters of the module that ``factory`` gives."""

    key = "model"  #: the config group that names the factory
    stackable = False  #: whether ``torch.vmap`` runs the seeds together
    _traced_roles: dict[str, str] | None = None

    def _adopt(self, factory: Callable[[], Any], device: str | None) -> nn.Module:
        """Build one module, and try it on ``device`` unless that is None."""
        self._factory, self._device = factory, device
        module = self.build(0)
        params = list(trainable(module).values())
        self.shapes = [tuple(p.shape) for p in params]
        if not self.d:
            raise InputError("the model has no trainable parameters: leave requires_grad on")
        dtypes = sorted({str(p.dtype).removeprefix("torch.") for p in params})
        if dtypes not in (["float32"], ["float64"]):
            raise InputError(
                f"a model with parameters in {' and '.join(dtypes)} is not supported: "
                "make them all float32, or all float64"
            )
        self.dtype, self.roles = params[0].dtype, roles_of(module, trainable(module))
        return module

    def seed_generators(self, seed: int, purpose: seeding.Purpose, moment: int = 0) -> None:
        seeding.seed_everything(seed, purpose, moment)

    def _constructed(self, seed: int) -> nn.Module:
        self.seed_generators(seed, "start")
        module = self._factory()
        if not isinstance(module, nn.Module):
            raise InputError(
                f"{self.key}._target_ gave a {type(module).__name__}: it must give an nn.Module"
            )
        self._set_up(module)
        return module

    def build(self, seed: int) -> nn.Module:
        module = self._constructed(seed)
        if self._device is not None or any(map(is_lazy, module.parameters())):
            device = self._device or "cpu"
            self._try(module.to(device).eval(), device)  # this also gives lazy modules their shapes
        return module.train()

    def _set_up(self, module: Any) -> None:
        pass

    def _try(self, module: Any, device: str) -> None:
        """Run the module once, and refuse it if it does not fit the problem."""
        raise NotImplementedError

    def start(self, seed: int) -> Tensor:
        """The module's own initialization."""
        return torch.cat([p.detach().flatten() for p in trainable(self.build(seed)).values()])

    @torch.enable_grad()
    def traced_roles(self) -> dict[str, str]:
        if self._device is None:
            return {}  # the job plans again, on its GPU
        if self._traced_roles is None:
            module = self.build(0)
            with blaming("the model fails on a training batch", "correct that line"):
                self._traced_roles = traced_roles(module, self._some_loss(module, self._device))
        return self._traced_roles

    def _forward_once(self) -> None:
        self._some_loss(self.build(0), "cpu")

    def _some_loss(self, module: Any, device: str) -> Tensor:
        """As in training, though the problem's data may not be on the device yet."""
        raise NotImplementedError

    def stacked_outputs(
        self, module: nn.Module, x: Tensor, inputs: Tensor
    ) -> tuple[Any, list[Tensor]]:
        """With the parts of ``x`` that they are computed from."""
        if type(module) is ReLUNetwork:
            return module.stacked(x, inputs), [x]
        params = dict(zip(trainable(module), self.split(x), strict=True))
        forward = torch.vmap(lambda p, batch: torch.func.functional_call(module, p, (batch,)))
        return forward(params, inputs), list(params.values())

    def _can_stack(self, module: nn.Module, attempt: Callable[[Tensor], object]) -> bool:
        """Whether ``vmap`` can run the seeds together. ``attempt`` tries that with two seeds."""
        if self._device is None or list(module.buffers()):
            return False
        if not all(p.requires_grad for p in module.parameters()):
            return False
        if any(_holds_tensor(part) or isinstance(part, nn.RNNBase) for part in module.modules()):
            return False
        x = nn.utils.parameters_to_vector(module.parameters())
        return runs_stacked(lambda: attempt(x.expand(2, -1)))


def _holds_tensor(module: nn.Module) -> bool:
    """A plain tensor attribute may differ between seeds, as a buffer may."""
    return any(isinstance(value, Tensor) for value in vars(module).values())


class Replicas:
    """One module per seed. Its random numbers depend only on the seed and the step."""

    def __init__(self, problem: Network, x: Tensor, seeds: Sequence[int]) -> None:
        self._problem, self._seeds = problem, seeds
        self.modules = nn.ModuleList(problem.build(seed) for seed in seeds)
        for module in self.modules:
            module.to(x.device)
        self._bindings = [
            Binding(m, problem.split(r)) for m, r in zip(self.modules, x, strict=True)
        ]
        self._first_checksums = self._frozen_checksums()

    @contextmanager
    def at(self, row: int, step: int) -> Iterator[nn.Module]:
        """A seed's module, with the weights of its row and the random numbers of that step."""
        self._problem.seed_generators(self._seeds[row], "forward", step)
        with self._bindings[row] as module:
            yield module

    def as_it_is(self, row: int, step: int) -> nn.Module:
        """The same with the weights that it has, which may be ahead of its row."""
        self._problem.seed_generators(self._seeds[row], "forward", step)
        return self._bindings[row].module

    def parameters(self, row: int) -> list[Any]:
        return self._bindings[row].params

    def each(self, step: int, use: Callable[[Any], Any]) -> list[Any]:
        """``use(module)`` for each seed."""
        results = []
        for row in range(len(self._seeds)):
            with self.at(row, step) as module:
                results.append(use(module))
        return results

    def in_eval_mode(self, step: int, compute: Callable[[Any], Tensor]) -> Tensor:
        """``compute(module)``, stacked over the seeds."""
        results = self.each(step, lambda module: compute(module.eval()).detach())
        self.modules.train()
        return torch.stack(results)

    def state_dict(self) -> dict[str, Any]:
        """The buffers, and the frozen parameters that have changed, as a weight average does."""
        changed = self._frozen_checksums().items() - self._first_checksums.items()
        tensors = dict(self.modules.named_buffers())
        tensors |= {name: self.modules.get_parameter(name) for name, _ in sorted(changed)}
        return {name: tensor.detach().clone() for name, tensor in tensors.items()}

    def _frozen_checksums(self) -> dict[str, int]:
        return {
            name: zlib.crc32(param.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
            for name, param in self.modules.named_parameters()
            if not param.requires_grad and param.layout == torch.strided and param.numel()
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        load_buffers(self.modules, state)


class NetworkEvaluator(Evaluator):
    """Runs one seed's module after another. Subclasses set ``state`` and give ``module_loss``."""

    state: Replicas

    @torch.enable_grad()
    def _evaluate_rows(self, rows: list[int], index: Tensor) -> tuple[Tensor, Tensor]:
        losses, flat = [], []
        for row in rows:
            params = self.state.parameters(row)
            with self.state.at(row, self.step) as module:
                loss = self.module_loss(module, row).reshape(())
                grads = torch.autograd.grad(loss, params, allow_unused=True)
            self.note_unused([row], grads)
            losses.append(loss.detach().to(self.x.dtype))
            flat.append(flat_gradient(params, grads))
        return torch.stack(losses), torch.stack(flat)

    def own_parameters(self, row: int, point: list[Tensor]) -> list[Tensor]:
        for param in self.state.parameters(row):
            param.data = param.data.clone()
        return self.state.parameters(row)

    def training_loss(self, params: list[Tensor]) -> Tensor:
        self._of_all += 1
        return self.module_loss(self.state.as_it_is(0, self.step), 0).reshape(())

    def _loss_at(self, row: int, params: list[Tensor]) -> Tensor:
        with self.state.at(row, self.step) as module:
            return self.module_loss(module, row).reshape(())

    @contextmanager
    def measuring(self, is_averaged: bool) -> Iterator[None]:
        with putting_back(self.state.modules):
            if is_averaged and batch_norm.learning_layers(self.state.modules):
                self._recompute_batch_norm()
            yield

    @torch.enable_grad()  # a loss may differentiate its module
    def _recompute_batch_norm(self) -> None:
        now = self.step
        with batch_norm.recomputing(self.state.modules, putting_back(self.state.modules)):
            for step in self.some_steps(batch_norm.BATCHES):
                self.select(step)
                for row in range(len(self.seeds)):
                    self._loss_at(row, self.state.parameters(row))
        self.select(now)


@torch.no_grad()
def fill(
    module: nn.Module, row: int, x: Tensor, shapes: list[Any], buffers: dict[str, Any]
) -> None:
    """Give the module one seed's weights, and its part of ``Replicas.state_dict()``."""
    params = list(trainable(module).values())
    if len(params) != len(shapes) or any(
        not is_lazy(p) and p.shape != tuple(shape) for p, shape in zip(params, shapes, strict=True)
    ):
        raise InputError("the model no longer has the run's parameters: restore its code")
    parts = x[row].split(list(map(math.prod, shapes)))
    for param, part, shape in zip(params, parts, shapes, strict=True):
        if is_lazy(param):
            param.materialize(shape)
        param.copy_(part.view(shape))
    prefix = f"{row}."
    load_buffers(
        module, {k.removeprefix(prefix): v for k, v in buffers.items() if k.startswith(prefix)}
    )


@torch.no_grad()
def load_buffers(module: nn.Module, saved: dict[str, Tensor]) -> None:
    for name, value in saved.items():
        path, _, leaf = name.rpartition(".")
        owner = module.get_submodule(path)
        old: Any = getattr(owner, leaf, None)
        if is_lazy(old):
            old.materialize(value.shape)
        if isinstance(old, Tensor) and old.shape == value.shape:
            old.copy_(value)
        else:  # the module made or resized it while it ran
            owner.register_buffer(leaf, value.to(next(module.parameters()).device, copy=True))


def trainable(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: p for name, p in module.named_parameters() if p.requires_grad}


class Binding:
    """The parameters are views of the row. Use the module inside ``with binding as module``.

    A module may move its parameters to other memory, as an RNN's ``flatten_parameters`` does on a
    GPU. Those are copied in before each use and back after it.
    """

    def __init__(self, module: nn.Module, views: list[Tensor]) -> None:
        self.module, self._views = module, views
        named = trainable(module)
        self.params = list(named.values())
        self._owners = [(name, module.get_submodule(name.rpartition(".")[0])) for name in named]
        for param, view in zip(self.params, views, strict=True):
            param.data = view

    def _loose(self) -> list[tuple[nn.Parameter, Tensor]]:
        pairs = zip(self.params, self._views, strict=True)
        return [(param, view) for param, view in pairs if param.data_ptr() != view.data_ptr()]

    @torch.no_grad()
    def __enter__(self) -> nn.Module:
        for param, view in self._loose():
            param.copy_(view)
        return self.module

    @torch.no_grad()
    def __exit__(self, *exception: object) -> None:
        for (name, owner), param in zip(self._owners, self.params, strict=True):
            if getattr(owner, name.rpartition(".")[2], None) is not param:
                raise InputError(
                    f"the model replaced its parameter {name} while it ran, so the optimizer no "
                    "longer reaches it: change the parameter in place instead"
                )
        for param, view in self._loose():
            view.copy_(param)


# Checks of users' code


def check_loss(loss: Any, source: str) -> None:
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise InputError(
            f"{source} must return a scalar tensor, but returned {got}: "
            "reduce it with .sum() or .mean(), and do not call .item()"
        )
    if not loss.requires_grad:
        raise InputError(
            f"the value of {source} has no gradient: compute it with torch operations, "
            "without .detach(), .item() or NumPy"
        )


def runs_stacked(attempt: Callable[[], object]) -> bool:
    """Whether a call through ``torch.vmap`` works. Branches on values and random draws do not."""
    try:
        with warnings.catch_warnings(action="error"):  # vmap warns where it would only loop
            attempt()
    except Exception:
        return False
    return True
