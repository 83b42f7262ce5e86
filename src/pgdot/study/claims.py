"""Every empirical claim of the paper's abstract, Section 4 and Appendix F, as checks."""

from itertools import product
from typing import NamedTuple

from pgdot.study.evidence import Cell
from pgdot.study.rules import Check, Rules

NEW = ("pgdot", "pagdot")
COUNTERPARTS = (("pgdot", "pgd"), ("pagdot", "pagd"))
PERTURBED = ("pgd", "pagd", *NEW)
POPULAR = ("sgd", "adam", "amsgrad", "rmsprop")
SYNTHETIC = tuple(map(Cell, ("staircase", "airy", "linear_quadratic", "phase_retrieval")))


class Claim(NamedTuple):
    key: str
    text: str
    checks: list[Check]


def judge(rules: Rules) -> list[Claim]:
    """The claims in the paper's order. A key starts with where the claim is made."""
    return [*_general(rules), *_examples_1_to_3(rules), *_example_4(rules)]


def _general(r: Rules) -> list[Claim]:
    trapped, free = (r.evidence.networks(start) for start in ("negative_mean", "zero_mean"))
    saddles = [*SYNTHETIC, *trapped]
    return [
        Claim(
            "Abstract a",
            "PGDOT and PAGDOT consistently escape saddle points",
            [r.escapes(*case) for case in product(saddles, NEW)],
        ),
        Claim(
            "Abstract b",
            "They outperform PGD and PAGD",
            [r.outperforms(cell, *pair) for cell, pair in product(saddles, COUNTERPARTS)],
        ),
        Claim(
            "Abstract c",
            "They outperform SGD, Adam, AMSGrad and RMSProp (compared from N(−1, 0.01))",
            [r.outperforms(*case) for case in product(trapped, NEW, POPULAR)],
        ),
        Claim(
            "Section 4 a",
            "They escape saddle points or plateaus faster than PGD and PAGD",
            [r.escapes_faster(cell, *pair) for cell, pair in product(saddles, COUNTERPARTS)],
        ),
        Claim(
            "Section 4 b",
            "On the MLPs they are robust to the initialization",
            [r.escapes(*case) for case in product(trapped + free, NEW)],
        ),
        Claim(
            "Section 4 c",
            "PGD, PAGD, SGD, Adam, AMSGrad and RMSProp are not: they fail from N(−1, 0.01)",
            [r.is_stuck(*case) for case in product(trapped, ("pgd", "pagd", *POPULAR))],
        ),
        Claim(
            "Section 4 d",
            "PAGDOT converges faster than PGDOT in all the examples",
            [r.converges_faster(cell, "pagdot", "pgdot") for cell in saddles + free],
        ),
    ]


def _examples_1_to_3(r: Rules) -> list[Claim]:
    staircase, airy, linear_quadratic, phase_retrieval = SYNTHETIC

    def beat_counterparts(key: str, cell: Cell) -> Claim:
        checks = [r.outperforms(cell, *pair) for pair in COUNTERPARTS]
        return Claim(key, f"PGDOT outperforms PGD, and PAGDOT PAGD ({cell})", checks)

    def beat_gd(key: str, cell: Cell) -> Claim:
        checks = [r.escapes_faster(cell, optimizer, "gd") for optimizer in PERTURBED]
        return Claim(key, f"PGD, PAGD, PGDOT and PAGDOT escape faster than GD ({cell})", checks)

    return [
        Claim("Example 1 a", "GD gets stuck on the staircase", [r.is_stuck(staircase, "gd")]),
        Claim(
            "Example 1 b",
            "PGD, PAGD, PGDOT and PAGDOT escape",
            [r.escapes(staircase, optimizer) for optimizer in PERTURBED],
        ),
        beat_counterparts("Example 1 c", staircase),
        Claim(
            "Example 2 a",
            "PGDOT and PAGDOT escape faster than GD (Airy regression)",
            [r.escapes_faster(airy, optimizer, "gd") for optimizer in NEW],
        ),
        beat_counterparts("Example 2 b", airy),
        beat_gd("Example 3 a", linear_quadratic),
        beat_counterparts("Example 3 b", linear_quadratic),
        beat_gd("Example 3 c", phase_retrieval),
        beat_counterparts("Example 3 d", phase_retrieval),
    ]


def _example_4(r: Rules) -> list[Claim]:
    networks, cifar = r.evidence.networks, r.evidence.design.cifar
    trapped = networks("negative_mean")
    return [
        Claim(
            "Example 4 a",
            "From N(0, 0.01) every optimizer escapes, leaving aside Adam on CIFAR-10",
            [r.escapes(*case) for case in product(networks("zero_mean"), ("sgd", *PERTURBED))]
            + [r.escapes(cell, "adam") for cell in networks("zero_mean", "mnist")],
        ),
        Claim(
            "Example 4 b",
            "From N(0, 0.01) Adam fails on CIFAR-10",
            [r.is_stuck(cell, "adam") for cell in networks("zero_mean", cifar)],
        ),
        Claim(
            "Example 4 c",
            "From N(−1, 0.01) SGD and Adam are stuck",
            [r.is_stuck(*case) for case in product(trapped, ("sgd", "adam"))],
        ),
        Claim(
            "Example 4 d",
            "From N(−1, 0.01) PGDOT and PAGDOT escape",
            [r.escapes(*case) for case in product(trapped, NEW)],
        ),
        Claim(
            "Example 4 e",
            "From N(−1, 0.01) they significantly outperform PGD and PAGD",
            [r.outperforms(cell, *pair) for cell, pair in product(trapped, COUNTERPARTS)],
        ),
        Claim(
            "Example 4 f",
            "From N(−1, 0.01) on CIFAR-10, SGD, Adam, PGD and PAGD have almost identical curves",
            [
                r.same_curve(cell, other, "sgd")
                for cell, other in product(
                    networks("negative_mean", cifar), ("adam", "pgd", "pagd")
                )
            ],
        ),
        Claim(
            "Appendix F",
            "From N(−1, 0.01) AMSGrad and RMSProp fail too",
            [r.is_stuck(*case) for case in product(trapped, ("amsgrad", "rmsprop"))],
        ),
    ]
