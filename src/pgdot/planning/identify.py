"""Which run a job is. This is all that a finished job costs, and needs no torch for built-ins."""

from typing import Any, NamedTuple

from pgdot.config import schema
from pgdot.data.images import ImageSet
from pgdot.planning import fingerprints
from pgdot.planning.load_data import encoding_of, load_data
from pgdot.results import identity
from pgdot.results.folder import RunFolder

_TRAP = (
    "Starting from the paper's trap, N(−1, 0.01), where most optimizers stay stuck. "
    "For the usual start, add initialization=pytorch."
)


class Identity(NamedTuple):
    config: dict[str, Any]  #: what config.yaml holds
    folder: RunFolder
    remark: str | None  #: what the user should know about the way the job was understood


def identify(settings: schema.Settings) -> Identity:
    fingerprints.forget_edited()
    data, remark = load_data(settings), encoding_of(settings).get("about")
    if settings.has_default_start and settings.initialization.kind == "normal":
        if not isinstance(data, ImageSet):  # only the data tells that it is not for a classifier
            settings.start_as_usual()
        elif not isinstance(settings.problem, schema.Official):
            remark = _TRAP
    config = settings.plain()
    if settings.model is not None:  # these describe the MLP that it replaces
        del config["problem"]["n_hidden"], config["problem"]["activation"]
    config["fingerprints"] = fingerprints.of_code(config) | (
        {"data": data.fingerprint} if data else {}
    )
    return Identity(config, RunFolder(settings.output_dir / identity.run_name(config)), remark)
