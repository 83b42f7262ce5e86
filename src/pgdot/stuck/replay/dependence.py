"""Watch a step for signs that its loss is no fixed function of the weights."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from pgdot.stuck.replay.tensor_writes import Watcher, address, is_plain, tensors_in

# The operators that take a distribution's parameters. Dropout's take only a shape from a tensor.
_SAMPLERS = {
    *("multinomial", "bernoulli", "normal", "poisson", "binomial"),
    *("_sample_dirichlet", "_standard_gamma"),
}


class Dependence(Watcher):
    """Follows the trained weights through each operator, also where autograd is off."""

    def __init__(self) -> None:
        super().__init__()
        #: Whether it has drawn from a distribution that the weights gave, as a policy does.
        self.samples_actions = False
        self._from_weights: set[int] = set()
        self._params: dict[int, Tensor] = {}
        self._in_the_loss: dict[int, Tensor] = {}

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        given, name = tensors_in(args), op.__name__.partition(".")[0]
        places = list(map(address, given))
        self._params |= {
            p: t for p, t in zip(places, given, strict=True) if type(t) is nn.Parameter
        }
        needs_gradient = any(tensor.requires_grad for tensor in given)
        if needs_gradient and torch.is_grad_enabled():
            self._in_the_loss |= {p: self._params[p] for p in places if p in self._params}
        takes_shape_only = name.endswith("_like") or name.startswith("new_")
        made = map(address, tensors_in(result if type(result) is tuple else [result]))
        if (needs_gradient or self._from_weights.intersection(places)) and not takes_shape_only:
            self.samples_actions |= name in _SAMPLERS
            self._from_weights.update(made)
        else:  # the address of a tensor that has been freed is used again
            self._from_weights.difference_update(set(made).difference(places))
        return result

    @torch.no_grad()
    def checksum_of_others(self, own: set[Tensor]) -> float:
        """Of the parameters that the loss went through besides ``own``, such as a critic's."""
        others = (p for p in self._in_the_loss.values() if p not in own and is_plain(p))
        return math.fsum(p.abs().sum().item() for p in others if p.untyped_storage().nbytes())
