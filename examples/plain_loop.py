"""PGDOT in a plain PyTorch loop. It starts on a saddle, where gradient descent would stay."""

import torch

from pgdot import PGDOT

x = torch.zeros(2, requires_grad=True)
optimizer = PGDOT([x], lr=0.1, radius=0.01, grad_threshold=0.01, seed=0)
for _ in range(200):
    optimizer.zero_grad()
    loss = x[0] ** 2 + (x[1] ** 2 - 1) ** 2
    loss.backward()
    optimizer.step()
print(f"loss {loss.item():.4f} after {optimizer.activity.perturbations} perturbations")
