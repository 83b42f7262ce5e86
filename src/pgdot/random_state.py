"""Save and restore the random generators of torch, NumPy and Python."""

import random
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch


class GeneratorState(NamedTuple):
    get: Callable[[], Any]
    set: Callable[[Any], Any]
    state: Any

    @property
    def has_advanced(self) -> bool:
        return not _is_same(self.get(), self.state)

    def renewed(self) -> "GeneratorState":
        """The same generator, as it is now."""
        return self._replace(state=self.get())

    def restore(self) -> None:
        """Not needlessly, since on a GPU that seeds cuDNN's dropout anew."""
        if self.has_advanced:
            self.set(self.state)


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, dict):
        return all(_is_same(one[key], other[key]) for key in one)
    if isinstance(one, torch.Tensor):
        return torch.equal(one, other)
    return one.tobytes() == other.tobytes() if hasattr(one, "tobytes") else bool(one == other)


def is_generator(kind: type) -> bool:
    numpy = sys.modules.get("numpy.random")
    of_numpy = (numpy.Generator, numpy.RandomState, numpy.BitGenerator) if numpy else ()
    is_known = issubclass(kind, (torch.Generator, random.Random, *of_numpy))
    return is_known and not issubclass(kind, random.SystemRandom)


def _saved(get: Callable[[], Any], set_state: Callable[[Any], Any]) -> GeneratorState:
    return GeneratorState(get, set_state, get())


def save_generator(generator: Any) -> GeneratorState:
    if hasattr(generator, "getstate"):
        return _saved(generator.getstate, generator.setstate)
    if isinstance(generator, torch.Generator):
        return _saved(generator.get_state, generator.set_state)
    if hasattr(generator, "get_state"):
        return _saved(partial(generator.get_state, legacy=False), generator.set_state)
    bits = getattr(generator, "bit_generator", generator)
    return _saved(lambda: bits.state, partial(setattr, bits, "state"))


def global_generators() -> dict[str, GeneratorState]:
    """Their present states, by torch's device or by module."""
    found = {"cpu": _saved(torch.get_rng_state, torch.set_rng_state)}
    cuda = torch.cuda
    for device in range(cuda.device_count() if cuda.is_initialized() else 0):
        set_state = partial(cuda.set_rng_state, device=device)
        found[f"cuda:{device}"] = _saved(partial(cuda.get_rng_state, device), set_state)
    if torch.backends.mps.is_available():
        found["mps:0"] = _saved(torch.mps.get_rng_state, torch.mps.set_rng_state)
    return found | {name: save_generator(one) for name, one in behind_modules().items()}


def behind_modules() -> dict[str, Any]:
    """The generators from which the functions of these modules draw."""
    found = {"random": vars(random)["_inst"]}
    if numpy := sys.modules.get("numpy.random"):
        found["numpy.random"] = numpy.mtrand._rand
    return found


def save_generators() -> list[GeneratorState]:
    return list(global_generators().values())


def restore_generators(states: list[GeneratorState]) -> None:
    for state in states:
        state.restore()
