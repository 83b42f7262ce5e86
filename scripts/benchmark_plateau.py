"""What PerturbOnPlateau costs beside a small CNN's training step, on one thread."""

import statistics
import time

import torch
from torch import nn

from pgdot import PerturbOnPlateau


def main(steps: int = 3000) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model = nn.Sequential(
        *(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(16 * 6 * 6, 10)),
    )
    images, labels = torch.randn(32, 1, 10, 10), torch.randint(10, (32,))
    optimizer = torch.optim.Adam(model.parameters())
    escape = PerturbOnPlateau(optimizer, model)
    seconds: dict[bool, list[tuple[float, float]]] = {False: [], True: []}
    for step in range(steps):
        began = time.perf_counter()
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images), labels).backward()
        optimizer.step()
        trained = time.perf_counter()
        # It is told a loss that falls, so that it watches, and then one that stalls.
        loss, was_in_trial = torch.tensor(max(0.0, 1 - 3 * step / steps)), escape.in_trial
        asked = time.perf_counter()
        escape.step(loss)
        spent = time.perf_counter() - asked
        seconds[was_in_trial or escape.in_trial].append((trained - began, spent))
    escape.settle()
    alone = statistics.fmean(training for training, _ in seconds[False][10:])
    print(f"training step: {alone * 1e3:.2f} ms")
    for name, times in zip(("outside a trial", "in a trial"), seconds.values(), strict=True):
        added = statistics.fmean(map(sum, times[10:])) / alone - 1
        print(f"{name}: {added:+.1%} over {len(times)} steps")


if __name__ == "__main__":
    main()
