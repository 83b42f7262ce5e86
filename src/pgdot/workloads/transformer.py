"""``problem=small/transformer``: predict the next character of *The Devil's Dictionary*.

The model is GPT-2's (Radford et al. 2019), with the norm before each block.
"""

import gzip
from importlib.resources import files

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention
from torch.utils.data import TensorDataset

CONTEXT, LETTERS = 16, 95  # the printable characters of ASCII


def data() -> tuple[TensorDataset, ...]:
    """The book's last pages are for validation and the test."""
    book = gzip.decompress((files("pgdot.data") / "devils_dictionary.txt.gz").read_bytes())
    codes = torch.tensor(list(b" ".join(book.split()))) - ord(" ")
    pieces = codes.unfold(0, CONTEXT + 1, CONTEXT)
    parts = pieces.split([len(pieces) - 800, 320, 480])
    return tuple(TensorDataset(part[:, :-1], part[:, 1:]) for part in parts)


class Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads, self.norm = heads, nn.LayerNorm(width)
        self.split, self.join = nn.Linear(width, 3 * width, bias=False), nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.ReLU(), nn.Linear(2 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        heads = self.split(self.norm(x)).unflatten(2, (3, self.heads, -1))
        queries, keys, values = heads.permute(2, 0, 3, 1, 4)
        attended = scaled_dot_product_attention(queries, keys, values, is_causal=True)
        x = x + self.join(attended.transpose(1, 2).flatten(2))
        return x + self.mlp(x)


class Transformer(nn.Module):
    def __init__(self, width: int, depth: int, heads: int) -> None:
        super().__init__()
        self.letters, self.places = nn.Embedding(LETTERS, width), nn.Embedding(CONTEXT, width)
        self.blocks = nn.Sequential(*(Block(width, heads) for _ in range(depth)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, LETTERS))

    def forward(self, codes: Tensor) -> Tensor:
        return self.head(self.blocks(self.letters(codes) + self.places.weight))


def loss(logits: Tensor, following: Tensor) -> Tensor:
    return nn.functional.cross_entropy(logits.flatten(0, 1), following.flatten())
