"""Why a step cannot be called a second time, and what the user can do about it."""

from enum import Enum, auto
from typing import NamedTuple


class Obstacle(Enum):
    NO_MEMORY = auto()
    CANNOT_COPY = auto()
    DRAWS_BATCH = auto()
    WRITES_FILE = auto()
    WRITES_ARRAY = auto()
    DELEGATES = auto()
    SHARED_GENERATOR = auto()
    OLDER_GRAPH = auto()
    CUDA_GRAPH = auto()
    CUDNN_DROPOUT = auto()
    NOT_REPEATABLE = auto()
    ALWAYS_RAISES = auto()
    NO_MEASURE = auto()
    TAKEN_BACK = auto()
    UNEXPECTED = auto()


# Each reason completes "…, since", and is followed by its advice.
_WORDING = {
    Obstacle.NO_MEMORY: (
        "there is no memory for a copy of the run",
        "A trial needs about five times the parameters' memory with Adam",
    ),
    Obstacle.CANNOT_COPY: (
        "the state of the run cannot be copied",
        "Keep that object out of the optimizer's state",
    ),
    Obstacle.DRAWS_BATCH: (
        "the step draws its own batch",
        "Draw it outside the function, and pass it in",
    ),
    Obstacle.WRITES_FILE: (
        "the step changes a file in a way that cannot be held back",
        "Write that file outside the function",
    ),
    Obstacle.WRITES_ARRAY: (
        "the step writes to a NumPy array that is too large to copy at each step",
        "Write to it outside the function",
    ),
    Obstacle.DELEGATES: (
        "the step hands work to another thread or process, where it cannot be undone",
        "Do that outside the function",
    ),
    Obstacle.SHARED_GENERATOR: (
        "an extra call needs a random generator that another thread draws from too",
        "Give that thread a generator of its own",
    ),
    Obstacle.OLDER_GRAPH: (
        "the step backpropagates through a forward pass that was made outside it",
        "Put the whole forward pass into the function, or detach() its result",
    ),
    Obstacle.CUDA_GRAPH: (
        "the step replays a CUDA graph, whose writes cannot be undone",
        "Use torch.compile(mode='reduce-overhead') in its place",
    ),
    Obstacle.CUDNN_DROPOUT: (
        "cuDNN keeps the random state of an RNN's dropout where it cannot be put back",
        "Use single-layer RNNs with nn.Dropout between them",
    ),
    Obstacle.NOT_REPEATABLE: (
        "a second call of the step from the same state did not repeat the first",
        "It may read the clock, or step an environment or draw its own batch in native code. What "
        "the one extra call did there was not undone: do that outside the function",
    ),
    Obstacle.ALWAYS_RAISES: (
        "trial after trial has failed at its first call",
        "The step may depend on something that an extra call does not do, such as writing a file",
    ),
    Obstacle.NO_MEASURE: (
        "a lower loss may not be better here: it depends on sampled actions or a second network",
        "To let a trial win, give validate=, a function that scores the model",
    ),
    Obstacle.TAKEN_BACK: (
        "the gain did not hold when it went live",
        "Your earlier weights are back. If the loss is no measure of progress, give validate=",
    ),
    Obstacle.UNEXPECTED: ("pgdot met an error of its own", "Please report it"),
}


class Failure(NamedTuple):
    """Why an extra call gave no result. Without an obstacle, another trial may fare better."""

    obstacle: Obstacle | None
    detail: str = ""

    def __str__(self) -> str:
        return (_WORDING[self.obstacle][0] if self.obstacle else "") + self.detail

    @property
    def advice(self) -> str:
        return _WORDING[self.obstacle][1] if self.obstacle else ""


class CannotUndo(BaseException):
    """Ends an extra call before it does something for good. ``except Exception`` lets it pass."""

    def __init__(self, obstacle: Obstacle, detail: str = "") -> None:
        super().__init__(failure := Failure(obstacle, detail))
        self.failure = failure


def is_out_of_memory(error: BaseException) -> bool:
    """torch's OutOfMemoryError is a RuntimeError too. cuBLAS and cuDNN say ALLOC_FAILED."""
    signs = "can't allocate memory", "bad_alloc", "out of memory", "ALLOC_FAILED"
    is_torchs = type(error).__name__ == "OutOfMemoryError"
    has_sign = isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)
    return is_torchs or has_sign or isinstance(error, MemoryError)
