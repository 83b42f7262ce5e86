"""What PerturbOnPlateau and the diagnosis cost beside a training step with Adam, on one thread."""

import gc
import multiprocessing
import resource
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from count_operators import Calls
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode
from torchvision.models import resnet18

from pgdot import PerturbOnPlateau, diagnose
from pgdot.optim.backend.layout import sized_for
from pgdot.stuck.escape.moves import Pushes
from pgdot.stuck.problems.datasets import digits
from pgdot.stuck.replay import bundles

ON_A_GPU = torch.empty(0, device="meta")


def small_cnn() -> tuple[nn.Module, Tensor]:
    layers = nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3), nn.ReLU()
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(576, 10)), torch.randn(32, 1, 10, 10)


def resnet() -> tuple[nn.Module, Tensor]:
    return resnet18(num_classes=10), torch.randn(16, 3, 32, 32)


def tensor_bytes() -> int:
    gc.collect()
    storages = (t.untyped_storage() for t in gc.get_objects() if type(t) in (Tensor, nn.Parameter))
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


def in_a_trial(
    optimizer: Optimizer, model: nn.Module, train: Callable[[], Any], form: str
) -> PerturbOnPlateau:
    """After its first push, which may load a kernel."""
    options: dict[str, Any] = dict(patience=50, push_steps=10**4, moves=["random"], diagnose=False)
    escape = PerturbOnPlateau(optimizer, model, **options)
    for step in [lambda: 1.0] * 50 + [train] * 6:
        escape.step(step if form == "function" else step())
    return escape


def count_calls(form: str) -> None:
    """Per step of a ResNet-18 with Adam, beyond those of the user's own steps, as on a GPU."""
    model = resnet18(num_classes=10)
    optimizer = torch.optim.Adam(model.parameters(), fused=True)

    def train() -> Tensor:
        for param in model.parameters():
            param.grad = torch.ones_like(param)
        optimizer.step()
        return torch.ones(1)  # a scalar on the CPU would be read at once

    def per_step(step: Callable[[], Any]) -> tuple[float, float]:
        with Calls() as calls, Reads() as reads:
            for _ in range(10):
                step()
        return calls.work / 10, reads.count / 10

    def beyond(escape: PerturbOnPlateau) -> str:
        work, reads = per_step(lambda: escape.step(train if form == "function" else train()))
        return f"{work - own * (1 + escape.repeats_steps):.0f} calls and {reads:.1f} reads"

    train()
    own = per_step(train)[0]
    with (
        patch.object(Pushes, "_kernel", lambda _: None),
        patch.object(bundles, "sized_for", lambda _, length: sized_for(ON_A_GPU, length)),
    ):
        outside = beyond(PerturbOnPlateau(optimizer, model, diagnose=False))
        inside = beyond(escape := in_a_trial(optimizer, model, train, form))
    escape.settle()
    print(f"resnet, step({form}), as on a GPU: {outside} outside a trial, {inside} in one")


class Reads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.__name__ in ("item", "tolist", "equal", "__bool__", "__float__"):
            self.count += 1
        return func(*args, **(kwargs or {}))


def measure(build: Callable[[], tuple[nn.Module, Tensor]], form: str, steps: int) -> None:
    """Each step with the escape is timed against a plain one just before it."""
    torch.manual_seed(0)
    model, images = build()
    labels, optimizer = torch.randint(10, (len(images),)), torch.optim.Adam(model.parameters())

    def train() -> Tensor:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images), labels).backward()
        optimizer.step()
        return torch.ones(())  # a loss that has stalled

    def ratio(escape: PerturbOnPlateau) -> float:
        plain = watched = 0.0
        for _ in range(steps):
            began = time.process_time()
            train()
            middle = time.process_time()
            escape.step(train if form == "function" else train())
            plain, watched = plain + middle - began, watched + time.process_time() - middle
        return watched / plain

    train()
    outside = ratio(PerturbOnPlateau(optimizer, model, patience=10**6))
    before = tensor_bytes()
    escape = in_a_trial(optimizer, model, train, form)
    inside, size = ratio(escape), sum(p.nbytes for p in model.parameters())
    held = (tensor_bytes() - before) / size
    state = escape.state_dict()
    saving = (tensor_bytes() - before) / size
    del state
    assert escape.in_trial and not escape.trials
    escape.settle()
    print(
        f"{build.__name__}, step({form}): {outside:.3f} plain steps outside a trial, "
        f"{inside:.2f} in one, which holds {held:.2f} times the parameters, and {saving:.2f} "
        "with its state dict"
    )


def measure_whole_calls() -> None:
    """A healthy run of a small MLP on MNIST, and a diagnosis of it, against as many plain steps."""
    images, labels = digits(50_000, 0)[0][:]
    batches = list(zip(images.flatten(1).split(64), labels.split(64), strict=True)) * 6

    def set_up() -> tuple[Optimizer, nn.Module, Callable[[Any], Tensor]]:
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(100, 32), nn.ReLU(), nn.Linear(32, 10))
        optimizer = torch.optim.Adam(model.parameters())

        def train(batch: Any) -> Tensor:
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(batch[0]), batch[1])
            loss.backward()
            optimizer.step()
            return loss

        return optimizer, model, train

    train_alone, (optimizer, model, train) = set_up()[2], set_up()
    escape, plain, watched = PerturbOnPlateau(optimizer, model), 0.0, 0.0
    for batch in batches:
        began = time.process_time()
        train_alone(batch)
        middle = time.process_time()
        escape.step(partial(train, batch))
        plain, watched = plain + middle - began, watched + time.process_time() - middle
    print(
        f"MLP, a healthy run of {len(batches)} steps: {escape.extra_steps / len(batches):.1%} more "
        f"calls, and {watched / plain - 1:.0%} more time"
    )
    began = time.process_time()
    report = diagnose(*set_up(), batches, progress=False)
    seconds = time.process_time() - began
    print(
        f"MLP, a diagnosis: {report.steps} calls in {seconds:.1f} s, each as long as "
        f"{seconds / report.steps / (plain / len(batches)):.0f} plain steps"
    )


def measure_peak_memory() -> None:
    """Of the whole process, which must be new. Linux gives the peak in KiB."""
    model = nn.Sequential(*(nn.Linear(2000, 2000) for _ in range(25)))
    optimizer, size = (
        torch.optim.Adam(model.parameters()),
        sum(p.nbytes for p in model.parameters()),
    )

    def train() -> Tensor:
        optimizer.zero_grad()
        model(torch.randn(8, 2000)).square().mean().backward()
        optimizer.step()
        return torch.ones(())

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / size

    for _ in range(3):
        train()
    before = peak()
    escape = in_a_trial(optimizer, model, train, "function")
    inside = peak() - before
    escape.state_dict()
    print(
        f"100M weights: a trial raises the process's peak by {inside:.2f} times the parameters, "
        f"and by {peak() - before:.2f} with its state dict"
    )


if __name__ == "__main__":
    (process := multiprocessing.get_context("spawn").Process(target=measure_peak_memory)).start()
    process.join()
    torch.set_num_threads(1)
    measure_whole_calls()
    for form in ("function", "loss"):
        measure(small_cnn, form, 1000)
        measure(resnet, form, 20)
        count_calls(form)
