"""Tell whether an optimizer has touched a tensor before it calls its closure, without copies."""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


class FirstTouch(TorchFunctionMode):
    """Watches from its entry until ``stop``, and calls ``before_touch`` once if need be.

    Version counters would not do, since they miss a write through ``.data``. It slows each call of
    torch, so use it only for an optimizer whose last step it saw untouched.
    """

    def __init__(self, before_touch: Callable[[], None] = lambda: None) -> None:
        super().__init__()
        self.before_touch, self.was_touched, self._is_watching = before_touch, False, False

    def __enter__(self) -> "FirstTouch":
        self._is_watching = True
        return super().__enter__()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not self.was_touched and _has_tensor([*args, *kwargs.values()]):
            self.was_touched = True
            self.before_touch()
        return func(*args, **kwargs)

    def stop(self) -> bool:
        """Returns whether it has watched until now, and has seen nothing."""
        if not self._is_watching:
            return False
        self._is_watching = False
        super().__exit__(None, None, None)
        return not self.was_touched

    def __exit__(self, *exception: object) -> None:
        self.stop()


def _has_tensor(values: Iterable[Any]) -> bool:
    return any(
        isinstance(one, Tensor) or (isinstance(one, list | tuple) and _has_tensor(one))
        for one in values
    )
