"""What each parameter of a network is for, so that an optimizer can treat them differently."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

ROLES = ("hidden", "embeddings", "output", "vectors")
#: A network's first convolution. It counts as hidden, except for Muon.
INPUT = "input"

_CONVOLUTION = nn.modules.conv._ConvNd
_LAYERS = nn.Linear | nn.Bilinear | nn.RNNBase | nn.RNNCellBase | _CONVOLUTION
# Autograd's names for the operators that multiply by a layer's weights, and for those that do not.
_PRODUCT = re.compile(r"(Add|Badd|Addb)?(mm|mv|bmm)Backward|.*(Conv|Rnn|Lstm|Linear)", re.I)
_LOOKUP = re.compile(r"Embedding|Index|Gather")
_ELEMENTWISE = re.compile(r"(Add|Sub|Mul|Cat|Stack|Where|Native\w+Norm)Backward")


def roles_of(module: nn.Module, params: Mapping[str, Tensor]) -> dict[str, str]:
    """From the module's definition, where the output layer is the last one with a matrix."""
    layers = (part for part in module.modules() if not isinstance(part, nn.Embedding))
    matrices = [list(filter(_is_matrix, layer.parameters(recurse=False))) for layer in layers]
    output = next(filter(None, reversed(matrices[1:])), [])
    kinds = nn.Embedding | nn.EmbeddingBag
    embeddings = [part.weight for part in module.modules() if isinstance(part, kinds)]
    known = dict.fromkeys(output, "output") | dict.fromkeys(embeddings, "embeddings")
    return {n: known.get(p, "hidden" if _is_matrix(p) else "vectors") for n, p in params.items()}


def _is_matrix(param: Tensor) -> bool:
    """Also a convolution's filters. A lazy layer's have no shape yet."""
    return not is_lazy(param) and param.ndim > 1


def traced_roles(module: nn.Module, loss: Tensor) -> dict[str, str]:
    """From the way that the loss was computed, for those matrices of which that tells."""
    graph = _Graph(loss)
    named = {param: name for name, param in module.named_parameters() if _is_matrix(param)}
    layers = [part for part in module.modules() if isinstance(part, _LAYERS)]
    of_layers = {param for layer in layers for param in layer.parameters()}
    roles, products = {}, {}
    for param in (param for param in named if param in graph.leaves):
        use = graph.first_use(param, is_layer=param in of_layers)
        if _PRODUCT.match(use.name()):
            roles[param], products[param] = "hidden", use
        elif _LOOKUP.match(use.name()) or _ELEMENTWISE.match(use.name()):
            roles[param] = "embeddings"  # such as a table of positions, or a class token
    last = graph.without_later({*products.values(), *graph.products_with(set(roles))})
    outputs = [param for param, use in products.items() if use in last]
    tables: set[Tensor] = {param for param, role in roles.items() if role == "embeddings"}
    has_head = bool(outputs or last & graph.products_with(tables))
    if not has_head or set(products) <= set(module.parameters(recurse=False)):
        # It is fed its own output, or is a bare product such as U @ V.
        defined = roles_of(module, dict(module.named_parameters()))
        outputs = [param for param in products if defined[named[param]] == "output"]
    first = next((layer for layer in layers if isinstance(layer, _CONVOLUTION)), None)
    if first is None or all(param.requires_grad for param in first.parameters()):
        for param, use in products.items():
            if "Conv" in use.name() and roles.keys().isdisjoint(graph.behind_the_input(use)):
                roles[param] = INPUT
    roles |= dict.fromkeys(outputs, "output")
    return {named[param]: role for param, role in roles.items()}


class _Graph:
    """Autograd's nodes behind a loss."""

    def __init__(self, loss: Tensor) -> None:
        self._users: dict[Any, list[Any]] = defaultdict(list)
        self.leaves: dict[Tensor, Any] = {}
        for node in _behind([loss.grad_fn]):
            for source in _sources(node):
                self._users[source].append(node)
            if hasattr(node, "variable"):
                self.leaves[node.variable] = node

    def first_use(self, param: Tensor, is_layer: bool) -> Any:
        """Past what only reshapes it. A layer's weight may also be masked or normalized first."""
        node = self.leaves[param]
        while self._users[node]:
            node = min(self._users[node], key=lambda user: user._sequence_nr())
            meets_more = len(node.next_functions) > 1 or _LOOKUP.match(node.name())
            is_table = "Embedding" in node.name()  # also if the output layer shares it
            if _PRODUCT.match(node.name()) or is_table or (meets_more and not is_layer):
                break
        return node

    def products_with(self, params: set[Tensor]) -> set[Any]:
        """All that take one of these as their weights, as a tied output layer takes a table."""
        found = set()
        todo = [user for param in params for user in self._users[self.leaves[param]]]
        while todo:
            node = todo.pop()
            if _PRODUCT.match(node.name()):
                found.add(node)
            elif len(node.next_functions) == 1 and not _LOOKUP.match(node.name()):
                todo += self._users[node]
        return found

    @staticmethod
    def without_later(products: set[Any]) -> set[Any]:
        """Those whose result reaches no other."""
        return products - set(_behind([s for node in products for s in _sources(node)]))

    @staticmethod
    def behind_the_input(convolution: Any) -> list[Tensor]:
        nodes = _behind([convolution.next_functions[0][0]])
        return [node.variable for node in nodes if hasattr(node, "variable")]


def _sources(node: Any) -> list[Any]:
    return [source for source, _ in node.next_functions if source is not None]


def _behind(nodes: list[Any]) -> Iterator[Any]:
    """These nodes and all that they were computed from, each once."""
    todo, seen = list(nodes), {None}
    while todo:
        if (node := todo.pop()) not in seen:
            seen.add(node)
            todo += _sources(node)
            yield node
