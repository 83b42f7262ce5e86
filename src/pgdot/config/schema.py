"""``Settings``: every config key with its type and range, as pydantic models."""

import math
from enum import Enum, auto
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainSerializer,
    PlainValidator,
    PrivateAttr,
    Tag,
    TypeAdapter,
    ValidationError,
)


class Effect(Enum):
    """What a key does to a run's result, and so whether the run's name depends on it.

    Each field of ``Settings`` declares one. A key inside a group counts unless it declares another.
    """

    GROUP = auto()  #: it and all its keys count, and its choice stands in the folder's name
    LENGTH = auto()  #: it counts, but a longer run may go on from a shorter one
    COUNTS = auto()
    ONCE_SET = auto()  #: it counts unless it has its default, so older runs keep their names
    IN_PART = auto()  #: ``results/identity.py`` says which of its parts count
    NONE = auto()


def keys_with(model: type[BaseModel], *effects: Effect) -> dict[str, Any]:
    """The keys that declare one of these effects, in their order, each with its default."""
    fields = model.model_fields.items()
    return {key: f.default for key, f in fields if any(one in f.metadata for one in effects)}


def _no_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) else value


def one_or_all(names: list[str]) -> Any:
    return names[0] if len(names) == 1 else names


_Number = BeforeValidator(_no_bool)
Count = Annotated[int, _Number, Field(ge=1)]
Index = Annotated[int, _Number, Field(ge=0)]
Finite = Annotated[float, _Number, Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
Limit = Annotated[float, _Number, Field(ge=0)]  # may be infinite
Text = Annotated[str, BeforeValidator(_text)]
Folder = Annotated[
    Path, BeforeValidator(_text), AfterValidator(lambda path: path.expanduser().absolute())
]
Names = Annotated[list[Text], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]
PythonNone = BeforeValidator(lambda value: None if value in ("None", "none") else value)
_COUNT: TypeAdapter[int] = TypeAdapter(Count)


def _spacing(value: Any) -> float:
    try:
        return (
            value if isinstance(value, float) and 0 < value < 1 else _COUNT.validate_python(value)
        )
    except ValidationError:
        raise ValueError("should be a whole number from 1 up, or a share of an epoch") from None


class _Closed(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _Named(_Closed):
    name: Text


class Target(_Named):
    """Something to import and call. Keys that the schema does not name are its arguments."""

    model_config = ConfigDict(extra="allow")
    target: str = Field(alias="_target_")


class Loss(Target):
    against: Literal["targets", "inputs"] = "targets"


class Scheduler(Target):
    interval: Literal["step", "epoch"] = "epoch"


class PluginOptimizer(Target):
    elementwise: bool | None = None


class BuiltinOptimizer(Target):
    """One of pgdot's classes. Only the keys that are set reach its constructor."""

    lr: NonNegative = 0
    momentum: Annotated[NonNegative, Field(lt=1)] = 0
    weight_decay: NonNegative = 0
    radius: NonNegative = 0
    grad_threshold: Limit = 0
    cooldown: Index = 0
    history: Annotated[Count | None, PythonNone] = None
    window: Annotated[Limit, Field(gt=0)] = 0
    alpha: NonNegative = 0
    ties: Literal["left", "right", "split"] = "left"
    counts: Literal["exact", "moments"] = "exact"
    weight: dict[str, Any] | None = None
    noise: dict[str, Any] | None = None
    trigger: dict[str, Any] | None = None
    reevaluate: bool = True
    max_history_bytes: Count = 0
    ell: Positive | None = None
    rho: Positive | None = None
    delta_f: Positive | None = None
    epsilon: Positive = 0
    c: Positive = 0
    delta: Annotated[Positive, Field(lt=1)] = 0


class ModulesOptimizer(_Named):
    """``optimizer=own``: a LightningModule keeps its ``configure_optimizers``."""

    kind: Literal["own"]
    create_graph: bool = False


def _whose_optimizer(value: Any) -> str:
    is_dict = isinstance(value, dict)
    if isinstance(value, ModulesOptimizer) or (
        is_dict and "_target_" not in value and value.get("kind") == "own"
    ):
        return "module"
    target = value.get("_target_") if is_dict else getattr(value, "target", "")
    return "own" if str(target).startswith("pgdot.") else "plugin"


class _Problem(_Named):
    # Other keys copy these values, and are checked in their place.
    hyper: dict[str, Any] = Field(exclude=True)


class Cubic(_Problem):
    kind: Literal["cubic"]


class Staircase(_Problem):
    kind: Literal["staircase"]
    dim: Count
    n_plateaus: Count
    length: Positive


class Airy(_Problem):
    kind: Literal["airy"]
    n_modes: Count
    n_points: Count
    omega: Finite
    s0: Finite
    instance_seed: Index


class LinearQuadratic(_Problem):
    kind: Literal["linear_quadratic"]
    n_samples: Count
    instance_seed: Index


class PhaseRetrieval(_Problem):
    kind: Literal["phase_retrieval"]
    dim: Count
    n_samples: Count
    instance_seed: Index


class Objective(_Problem, Target):
    model_config = ConfigDict(extra="allow")
    kind: Literal["objective"]
    start: Any
    escape_level: Finite | None


class OwnLoss(_Problem, Target):
    model_config = ConfigDict(extra="allow")
    kind: Literal["module"]
    escape_level: Finite | None


class Lightning(_Problem, Target):
    model_config = ConfigDict(extra="allow")
    kind: Literal["lightning"]
    data: Any
    ignore_hooks: Names
    val_loss_from: Annotated[Text | None, Effect.ONCE_SET] = None
    val_accuracy_from: Annotated[Text | None, Effect.ONCE_SET] = None
    # The same two, as earlier releases name them.
    test_loss_from: Annotated[Text | None, Effect.ONCE_SET] = None
    test_accuracy_from: Annotated[Text | None, Effect.ONCE_SET] = None
    escape_level: Finite | None


class WithData(_Problem):
    """A problem that takes a ``model`` and a ``loss``."""

    batch_size: Count
    n_hidden: Count
    activation: Literal["relu", "sigmoid"]


class Table(WithData):
    kind: Literal["table"]
    file: Annotated[Folder, Effect.NONE]
    columns: Annotated[Names, Field(alias="target", min_length=1), PlainSerializer(one_or_all)]
    task: Literal["auto", "classification", "regression"]
    categorical: Names
    drop: Names
    test_share: Annotated[NonNegative, Field(lt=1)]
    split_seed: Index
    # The data's fingerprint stands for the file, and for these ways to read it.
    encoding: Annotated[Text | None, Effect.NONE]
    decimal: Annotated[Literal["point", "comma"] | None, Effect.NONE]
    # With defaults, since runs of earlier releases lack them.
    keep: Annotated[Names, Effect.NONE] = []
    missing: Annotated[Literal["fill", "refuse"], Effect.NONE] = "fill"
    header: Annotated[bool | None, Effect.NONE] = None


class Images(WithData):
    standardize: bool


class Official(Images):
    kind: Literal["mnist", "fashion_mnist", "cifar10"]
    image_size: Count
    download: bool


class ImageFolder(Images):
    kind: Literal["image_folder"]
    root: Folder
    image_size: Count
    channels: Literal[1, 3]


class Dataset(Images, Target):
    model_config = ConfigDict(extra="allow")
    kind: Literal["dataset"]


_Move = Literal["inward", "upward", "redraw", "random", "jitter"]


class Plateau(_Named):
    kind: Literal["plateau"]
    patience: Annotated[Count, Field(ge=50)]
    push_steps: Annotated[Count, Field(ge=50)]
    moves: Annotated[list[_Move], Field(min_length=1)]


class Beside(_Named):
    kind: Literal["beside"]
    patience: Annotated[Count, Field(ge=50)]
    push_steps: Annotated[Count, Field(ge=50)]
    moves: Annotated[list[Literal[_Move, "restart", "enlarge", "resample"]], Field(min_length=1)]
    budget: Annotated[NonNegative, Field(le=1)]


class Restart(_Named):
    kind: Literal["restart"]
    patience: Annotated[Count, Field(ge=50)]


class GradientNoise(_Named):
    kind: Literal["gradient_noise"]
    eta: NonNegative
    gamma: NonNegative


class ShrinkPerturb(_Named):
    kind: Literal["shrink_perturb"]
    every: Count
    shrink: Annotated[NonNegative, Field(le=1)]
    perturb: NonNegative


class ReDo(_Named):
    kind: Literal["redo"]
    every: Count
    tau: Annotated[NonNegative, Field(lt=1)]


class OwnStart(_Named):
    kind: Literal["paper", "pytorch"]


class NormalStart(_Named):
    kind: Literal["normal"]
    mean: Finite
    variance: NonNegative


class _Logger(_Closed):
    others: dict[str, dict[str, Any]] = {}  #: Lightning loggers, each with its ``_target_``


class NoLogger(_Logger):
    kind: Literal["none"]


class WandB(_Logger):
    kind: Literal["wandb"]
    mode: Literal["offline", "online", "disabled"]
    project: Text
    entity: Text | None
    group: Text | None
    tags: list[Text]


_AnyProblem = (
    Cubic
    | Staircase
    | Airy
    | LinearQuadratic
    | PhaseRetrieval
    | Objective
    | OwnLoss
    | Lightning
    | Table
    | Official
    | ImageFolder
    | Dataset
)
#: By their ``kind``.
PROBLEMS: dict[str, type[BaseModel]] = {
    kind: model
    for model in get_args(_AnyProblem)
    for kind in get_args(model.model_fields["kind"].annotation)
}
_AnyOptimizer = (
    Annotated[BuiltinOptimizer, Tag("own")]
    | Annotated[PluginOptimizer, Tag("plugin")]
    | Annotated[ModulesOptimizer, Tag("module")]
)
_BY_KIND = Field(discriminator="kind")
_AnyEscape = Annotated[Plateau | Beside | Restart | GradientNoise | ShrinkPerturb | ReDo, _BY_KIND]


class Settings(_Closed):
    """Everything about one run. The groups stand in a folder's name in this order."""

    problem: Annotated[_AnyProblem, _BY_KIND, Effect.GROUP]
    model: Annotated[Target | None, Effect.GROUP] = None
    loss: Annotated[Loss | None, Effect.GROUP] = None
    optimizer: Annotated[_AnyOptimizer, Discriminator(_whose_optimizer), Effect.GROUP]
    scheduler: Annotated[Scheduler | None, Effect.GROUP] = None
    escape: Annotated[_AnyEscape | None, Effect.GROUP] = None
    initialization: Annotated[OwnStart | NormalStart, _BY_KIND, Effect.GROUP]
    #: The Trainer's arguments.
    trainer: Annotated[dict[str, Any] | None, Effect.IN_PART] = None
    #: By name, each with its ``_target_``.
    callbacks: Annotated[dict[str, dict[str, Any]] | None, Effect.IN_PART] = None
    #: Each has a name, and a probe has a ``_target_``.
    record: Annotated[list[dict[str, Any]] | None, Effect.IN_PART] = None
    seed: Annotated[Index, Effect.COUNTS]
    num_seeds: Annotated[Count, Effect.COUNTS]
    epochs: Annotated[Count | None, Effect.LENGTH]
    steps: Annotated[Count | None, Effect.LENGTH]
    log_every: Annotated[int | float, PlainValidator(_spacing), Effect.COUNTS]
    val_share: Annotated[Annotated[NonNegative, Field(lt=1)] | None, Effect.ONCE_SET] = None
    num_workers: Annotated[Index | None, Effect.ONCE_SET] = None
    skip_test: Annotated[bool, Effect.ONCE_SET] = False
    drop_last: Annotated[bool, Effect.ONCE_SET] = False
    logger: Annotated[NoLogger | WandB, _BY_KIND, Effect.NONE]
    output_dir: Annotated[Folder, Effect.NONE]
    data_dir: Annotated[Folder, Effect.NONE]
    fresh: Annotated[bool, Effect.NONE]
    device: Annotated[Literal["auto", "cpu", "cuda"], Effect.NONE]
    threads: Annotated[Count | None, Effect.NONE]
    compiled: Annotated[Literal["auto", True, False], Effect.NONE] = "auto"
    block_steps: Annotated[Count | None, Effect.NONE]
    checkpoint_seconds: Annotated[Limit, Effect.NONE]
    objective: Annotated[Text, Effect.NONE]
    _has_default_start: bool = PrivateAttr(False)

    @classmethod
    def stored(cls, config: dict[str, Any]) -> "Settings":
        """The settings in a run's ``config.yaml``."""
        unused = {"n_hidden": 1, "activation": "relu"} if config.get("model") else {}
        problem = {**config["problem"], **unused, "hyper": {}}
        return cls.model_validate(
            {k: v for k, v in config.items() if k != "fingerprints"} | {"problem": problem}
        )

    @property
    def uses_trainer(self) -> bool:
        """Whether each seed is a fit of Lightning's Trainer. If not, the seeds are stacked."""
        return isinstance(self.problem, Lightning) or self.trainer is not None

    @property
    def whole_log_every(self) -> int:
        """In epochs or steps. With a share of an epoch, each epoch's end is logged too."""
        return math.ceil(self.log_every)

    @property
    def has_default_start(self) -> bool:
        return self._has_default_start

    def start_as_usual(self) -> None:
        self.initialization = OwnStart(name="pytorch", kind="pytorch")

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.num_seeds)

    def plain(self) -> dict[str, Any]:
        """The settings as plain YAML values, without the options that were not given."""
        plain: dict[str, Any] = _paths_as_text(self.model_dump(by_alias=True, exclude_unset=True))
        return plain


GROUPS = tuple(keys_with(Settings, Effect.GROUP))
LENGTHS = tuple(keys_with(Settings, Effect.LENGTH))
#: The keys outside the groups that affect the result.
RUN_KEYS = tuple(keys_with(Settings, Effect.COUNTS, Effect.LENGTH, Effect.ONCE_SET))


def _paths_as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _paths_as_text(item) for key, item in value.items()}
    return str(value) if isinstance(value, Path) else value
