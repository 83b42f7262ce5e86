"""Find the settings that differ between runs, and label each run with them."""

from collections.abc import Sequence
from functools import cache
from typing import Any

#: As a paper has them.
PRINTED_NAMES = {
    **{name: name.upper() for name in ("gd", "sgd", "pgd", "pagd", "pgdot", "pagdot", "mnist")},
    "agd": "Nesterov",
    "momentum": "Momentum",
    "adam": "Adam",
    "adamw": "AdamW",
    "adam_ot": "Adam with occupation noise",
    "amsgrad": "AMSGrad",
    "rmsprop": "RMSProp",
    "muon": "Muon",
    "lion": "Lion",
    "soap": "SOAP",
    "schedule_free": "Schedule-free",
    "fashion_mnist": "Fashion MNIST",
    **{name: name.upper() for name in ("cnn", "lstm", "pinn")},
    **{name: name.title() for name in ("transformer", "autoencoder", "factorization")},
    "cifar10": "CIFAR-10",
    "staircase": "Staircase",
    "airy": "Airy",
    "linear_quadratic": "Linear quadratic",
    "phase_retrieval": "Phase retrieval",
}


def is_about_optimizer(key: str) -> bool:
    groups = "optimizer", "scheduler", "escape", "trainer", "callbacks"
    return key.removeprefix("fingerprints.").startswith(groups)


def differences(settings: Sequence[dict[str, Any]]) -> list[str]:
    """For each entry, the settings that tell it from the others on its problem."""

    @cache
    def keys(problem: str, optimizer: str) -> list[str]:
        rivals = [own for own in settings if own.get("problem.name") == problem]
        variants = [own for own in rivals if own.get("optimizer.name") == optimizer]
        shared = [key for key in varying_keys(rivals) if not is_about_optimizer(key)]
        return shared + [key for key in varying_keys(variants) if is_about_optimizer(key)]

    return [describe(s, keys(s.get("problem.name"), s.get("optimizer.name"))) for s in settings]


def varying_keys(settings: Sequence[dict[str, Any]]) -> list[str]:
    keys = dict.fromkeys(key for own in settings for key in own)
    varying = [key for key in keys if len({repr(own.get(key)) for own in settings}) > 1]
    # A group's name says enough where it accounts for every difference within the group.
    for group in ("initialization", "model", "loss", "scheduler", "escape", "callbacks", "record"):
        inner = [key for key in varying if key.startswith(f"{group}.")]
        forms = {tuple(repr(own.get(key)) for key in inner) for own in settings}
        if len(forms) == len({own.get(f"{group}.name") for own in settings}):
            varying = [key for key in varying if key not in inner or key == f"{group}.name"]
    return without_code(varying, settings)


def without_code(keys: list[str], settings: Sequence[dict[str, Any]]) -> list[str]:
    """Leave out a ``_target_`` or a hash of code where the other keys tell the runs apart."""

    def forms(keys: list[str]) -> int:
        return len({tuple(repr(own.get(key)) for key in keys) for own in settings})

    for key in [key for key in keys if key.endswith("_code")] + [
        k for k in keys if k.endswith("._target_")
    ]:
        others = [other for other in keys if other != key]
        keys = others if forms(others) == forms(keys) else keys
    return keys


def short_name(key: str) -> str:
    return key.removesuffix(".name").rpartition(".")[2]


def describe(settings: dict[str, Any], keys: Sequence[str]) -> str:
    words = []
    for key in keys:
        if key in settings:
            value, short = settings[key], short_name(key)
            words.append(
                f"{short}={value:.10g}" if isinstance(value, float) else f"{short}={value}"
            )
    return " ".join(words)
