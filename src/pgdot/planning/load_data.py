"""Load a job's data. The jobs of one command share it, so it is read and hashed only once."""

import json
import re
from functools import cache
from pathlib import Path
from typing import Any

from pgdot.config import schema
from pgdot.data import image_folder, official, own
from pgdot.data.arrays import ImageSet, Samples
from pgdot.planning import plugins

_OF_THE_MODEL = {"name", "batch_size", "standardize", "n_hidden", "activation"}
_DISTANCES = re.compile(r"torch\..*(mse|l1|huber)", re.IGNORECASE)
_command: object = None
problems: dict[str, Any] = {}  #: those that this command built last, by their settings
_generators: dict[tuple[str, object], Any] = {}


def load_data(settings: schema.Settings) -> ImageSet | Samples | None:
    """An ``ImageSet`` is for the classifiers that use cross-entropy without being told to."""
    spec = settings.problem
    if not isinstance(spec, schema.WithData):
        return None
    data = _load(_keys(settings), settings.data_dir)
    if isinstance(data, ImageSet):
        return data.as_samples if settings.loss else data
    return data.as_classes if data.has_classes and not settings.loss else data


def encoding_of(settings: schema.Settings) -> dict[str, Any]:
    if not isinstance(settings.problem, schema.Table):
        return {}
    return dict(getattr(_load(_keys(settings), settings.data_dir), "encoding", {}))


def live_data(settings: schema.Settings) -> own.Sampled | None:
    """The data sets, if they are the user's own and are read while they train."""
    is_live = isinstance(settings.problem, schema.Dataset) and settings.uses_trainer
    data = _load(_keys(settings), settings.data_dir) if is_live else None
    return data if isinstance(data, own.Sampled) else None


def _keys(settings: schema.Settings) -> str:
    """The settings that the data depends on, as a cache key."""
    keys, loss = settings.problem.model_dump(exclude=_OF_THE_MODEL, by_alias=True), settings.loss
    is_distance = loss and loss.against == "targets" and _DISTANCES.match(loss.target)
    if is_distance and isinstance(settings.problem, schema.Table) and keys["task"] == "auto":
        keys["task"] = "regression"  # or a target with few values would become class numbers
    if isinstance(settings.problem, schema.Dataset) and settings.uses_trainer:
        keys["kind"] = "live dataset"
    return json.dumps(keys, default=str)


def begin_command(name: object) -> None:
    """Empty the cache when a new command starts, since files may have changed."""
    global _command
    if name != _command:
        _command = name
        _load.cache_clear()
        problems.clear()


@cache
def _load(keys: str, data_dir: Path) -> ImageSet | Samples:
    spec = json.loads(keys)
    kind = spec.pop("kind")
    if kind == "image_folder":
        return image_folder.load(Path(spec["root"]), data_dir, spec["image_size"], spec["channels"])
    if kind in ("dataset", "live dataset"):
        return (own.collect if kind == "dataset" else own.sample)(_own(keys, spec))
    if kind == "table":
        from pgdot.data.table import encode  # pandas takes a while

        spec["target"] = spec["target"] if isinstance(spec["target"], list) else [spec["target"]]
        return encode.load(Path(spec.pop("file")), encode.Request(**spec))
    return official.load(kind, data_dir, spec["image_size"], download=spec["download"])


def _own(keys: str, spec: dict[str, Any]) -> Any:
    from pgdot.problems import seeding
    from pgdot.random_state import restore_generators, save_generators

    seeding.seed_everything(0, "instance")
    target = plugins.locate("problem", spec["_target_"])
    # Importing a file may seed or draw, and happens only once. Each load must start alike.
    restore_generators(_generators.setdefault((keys, target), save_generators()))
    return plugins.build("problem", spec)
