"""Modules that are handed to users: the default network, and one with its data's preparation."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pgdot.text import tidy


class _AsRows(nn.Flatten):
    def forward(self, input: Tensor) -> Tensor:
        rows = super().forward(input)
        return rows if rows.is_floating_point() else rows.float()


def perceptron(layout: dict[str, Any], n_hidden: int, activation: str) -> nn.Module:
    """The paper's MLP, with the outputs that the targets need."""
    shape = (layout["n_classes"],) if "n_classes" in layout else tuple(layout["out_shape"])
    return nn.Sequential(
        _AsRows() if layout.get("whole_inputs") else nn.Flatten(),
        nn.Linear(math.prod(layout["in_shape"]), n_hidden),
        nn.ReLU() if activation == "relu" else nn.Sigmoid(),
        nn.Linear(n_hidden, math.prod(shape)),
        *([nn.Unflatten(1, shape)] if len(shape) > 1 else []),
    )


class Point(nn.Module):
    """The result of minimising a plain function."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.x = nn.Parameter(torch.zeros(shape, dtype=torch.float64))

    def forward(self) -> Tensor:
        return self.x


class Prepared(nn.Module):
    """``net``, which was trained on standardised data, for data in its own units.

    For a table it also takes a data frame with the table's columns. ``classes`` names the logits.
    """

    mean: Tensor
    std: Tensor
    target_mean: Tensor
    target_std: Tensor

    def __init__(self, net: nn.Module, layout: dict[str, Any]) -> None:
        super().__init__()
        self.net, self.features, self.classes = net, layout.get("features"), layout.get("classes")
        self._rescales_output = "target_mean" in layout
        for name in ("mean", "std", "target_mean", "target_std"):
            if name in layout:
                self.register_buffer(name, torch.tensor(layout[name], dtype=torch.float64))

    def forward(self, inputs: Any) -> Any:
        inputs = self._encode(inputs) if hasattr(inputs, "columns") else torch.as_tensor(inputs)
        like = next(self.net.parameters())
        outputs = self.net(((inputs.to(like.device) - self.mean) / self.std).to(like.dtype))
        if self._rescales_output and isinstance(outputs, Tensor):
            rows = outputs.reshape(len(outputs), -1) * self.target_std + self.target_mean
            return rows.to(outputs.dtype).view_as(outputs)
        return outputs

    def _encode(self, frame: Any) -> Tensor:
        blocks, names = [], {tidy(str(name)): name for name in frame.columns}
        for name, categories in self.features or ():
            if name not in names:
                raise ValueError(f"the data frame lacks the column {name!r}")
            values = frame[names[name]]
            if categories is None:
                blocks.append(np.array(values.tolist(), float).reshape(len(frame), -1))
                continue
            known = {category.casefold(): i for i, category in enumerate(categories)}
            known |= {category: i for i, category in enumerate(categories)}
            texts = [tidy(str(value)) for value in values]
            codes = [known.get(text, known.get(text.casefold())) for text in texts]
            if None in codes:
                raise ValueError(
                    f"{name!r} had no category {texts[codes.index(None)]!r} in training"
                )
            blocks.append(np.eye(len(categories))[np.array(codes)])
        return torch.from_numpy(np.hstack(blocks))
