"""``last.ckpt``: written atomically, read with ``weights_only=True``, checked before use."""

import logging
import pickle
import zipfile
from collections import Counter, OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgdot import atomic
from pgdot.errors import InputError
from pgdot.results.folder import STACKED_VERSION, check_version, damaged

log = logging.getLogger(__name__)

PLAIN = (type(None), bool, int, float, complex, str, bytes, torch.Size, torch.dtype, torch.device)
_ARRAY = "__ndarray__"
# A run's module is built from its config, and ``optimizer_state`` has all of an optimizer.
_DISPENSABLE = ("hyper_parameters", "optimizer_states")


class StartOver(Exception):
    """The run cannot go on exactly from where it is. The message says why."""


def load(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch does not look at the checksums
                raise zipfile.BadZipFile("a checksum is wrong")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise damaged(path, "it holds more than tensors and plain values") from error
    except Exception as error:
        raise damaged(path, str(error).splitlines()[0] if str(error) else repr(error)) from error
    check_version(path, checkpoint.get("format_version") if isinstance(checkpoint, dict) else None)
    return dict(_with_arrays(checkpoint))


def save(checkpoint: dict[str, Any], path: Path) -> None:
    """Reduced to what can be read back safely."""
    lost: list[str] = []
    checkpoint = _plain(checkpoint, "", lost)
    if needed := [name for name in lost if not any(part in name for part in _DISPENSABLE)]:
        log.warning(
            "A checkpoint holds only tensors, arrays and plain values: a resumed run lacks %s.",
            ", ".join(needed),
        )
    with atomic.replacing(path) as file:
        try:
            torch.save({"format_version": STACKED_VERSION, **checkpoint}, file)
        except RuntimeError as error:  # torch wraps a failed write
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise InputError(f"cannot save the run's state in {path}: {error}") from error


def is_kept_whole(state: Mapping[str, Any]) -> bool:
    lost: list[str] = []
    _plain(state, "", lost)
    return not lost


def _plain(value: Any, place: str, lost: list[str]) -> Any:
    """Raises TypeError for what ``weights_only`` cannot load. In a dict, that entry is dropped."""
    if type(value) in PLAIN or type(value) is Counter or isinstance(value, Tensor):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return {_ARRAY: torch.from_numpy(value.copy())}
    if isinstance(value, list | tuple | set):
        kind = next(kind for kind in (list, tuple, set) if isinstance(value, kind))
        return kind(_plain(item, place, lost) for item in value)
    if not isinstance(value, Mapping):
        raise TypeError
    plain: Any = OrderedDict() if isinstance(value, OrderedDict) else {}
    for key, item in value.items():
        try:
            plain[_plain(key, place, lost)] = _plain(item, f"{place}[{key!r}]", lost)
        except TypeError:
            lost.append(f"checkpoint{place}[{key!r}]")
    if isinstance(value, OrderedDict) and hasattr(value, "_metadata"):  # its layers' versions
        plain._metadata = value._metadata
    return plain


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        if _ARRAY in value:
            return value[_ARRAY].numpy()
        for key, item in value.items():
            value[key] = _with_arrays(item)
    return type(value)(map(_with_arrays, value)) if type(value) in (list, tuple) else value
