"""A fully connected ReLU network of any depth, whose seeds run together without ``vmap``."""

import itertools
import math
from typing import Any, Literal

import torch
from torch import Tensor, nn


class ReLUNetwork(nn.Sequential):
    """``start="he"`` is He's normal weights with zero biases; ``"usual"`` is ``nn.Linear``'s."""

    def __init__(
        self,
        in_shape: tuple[int, ...],
        n_outputs: int,
        hidden_layers: int,
        width: int,
        start: Literal["usual", "he"] = "usual",
    ) -> None:
        if start not in ("usual", "he"):
            raise ValueError(f"start must be usual or he, got {start!r}")
        sizes = [math.prod(in_shape), *[width] * hidden_layers, n_outputs]
        linears = [nn.Linear(*pair) for pair in itertools.pairwise(sizes)]
        if start == "he":
            for linear in linears:
                nn.init.kaiming_normal_(linear.weight, nonlinearity="relu")
                nn.init.zeros_(linear.bias)
        layers = [layer for linear in linears for layer in (linear, nn.ReLU())]
        super().__init__(nn.Flatten(), *layers[:-1])
        self._sizes = sizes

    def stacked(self, x: Tensor, inputs: Tensor) -> Tensor:
        """The outputs for ``x``, which is ``[seeds, d]``, on each seed's own batch."""
        return _Stacked.apply(x, inputs.flatten(2).mT, self._sizes).mT


class _Stacked(torch.autograd.Function):
    """With narrow layers, vmap and autograd would take ten times as long as the arithmetic."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, signal: Tensor, sizes: list[int]) -> Tensor:
        shapes = list(itertools.pairwise(sizes))
        parts = x.split([n for fan_in, units in shapes for n in (units * fan_in, units)], 1)
        ctx.layers = []
        for (fan_in, units), weights, bias in zip(shapes, parts[::2], parts[1::2], strict=True):
            signal = signal.relu_() if ctx.layers else signal
            ctx.layers.append((weights := weights.view(-1, units, fan_in), signal))
            signal = torch.baddbmm(bias.unsqueeze(2), weights, signal)
        return signal

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        parts = []
        for depth, (weights, signal) in reversed(list(enumerate(ctx.layers))):
            parts += [grad.sum(2), torch.bmm(grad, signal.mT).flatten(1)]
            if depth:
                grad = torch.bmm(weights.mT, grad).mul_(signal.sign())
        return torch.cat(parts[::-1], 1), None, None
