"""What PerturbOnPlateau costs beside a training step with Adam, on one thread."""

import gc
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torchvision.models import resnet18

from pgdot import PerturbOnPlateau


def small_cnn() -> tuple[nn.Module, Tensor]:
    layers = nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3), nn.ReLU()
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(576, 10)), torch.randn(32, 1, 10, 10)


def resnet() -> tuple[nn.Module, Tensor]:
    return resnet18(num_classes=10), torch.randn(16, 3, 32, 32)


def tensor_bytes() -> int:
    gc.collect()
    storages = (t.untyped_storage() for t in gc.get_objects() if type(t) in (Tensor, nn.Parameter))
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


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
    escape = PerturbOnPlateau(optimizer, model, patience=50, push_steps=10**4, moves=["random"])
    for _ in range(50):
        escape.step((lambda: 1.0) if form == "function" else 1.0)
    inside = ratio(escape)
    held = (tensor_bytes() - before) / sum(p.nbytes for p in model.parameters())
    assert escape.in_trial and not escape.trials
    escape.settle()
    print(
        f"{build.__name__}, step({form}): {outside:.3f} plain steps outside a trial, "
        f"{inside:.2f} in one, which holds {held:.2f} times the parameters"
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    for form in ("function", "loss"):
        measure(small_cnn, form, 1000)
        measure(resnet, form, 20)
