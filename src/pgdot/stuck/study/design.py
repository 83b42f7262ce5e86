"""The problems, their split, the methods and the rules. All were fixed before the held-out runs."""

from typing import Literal, NamedTuple

FREED = 0.75  #: a seed is freed if it ends under this share of the base's median final loss
MOST_SEEDS = 0.8  #: a problem is freed if this share of its seeds is
HARMED = 1.02  #: a median final or test loss over this multiple of the base's is harm
ROUNDING = 1e-24  #: losses under this are float64's rounding, and count as equal

EXTRA_STEPS = 1500  #: the most that trials beside a run of up to 10,000 steps take

SEEDS, TUNING_SEEDS = "seed=0 num_seeds=10", "seed=100 num_seeds=5"


class Case(NamedTuple):
    """``name`` is a preset in ``conf/experiment/plateau``."""

    name: str
    kind: Literal["stuck", "healthy", "limit"]
    held_out: bool
    base: Literal["SGD", "Adam", "LBFGS"]
    is_network: bool = True
    in_tuning: bool = True  #: for a development problem: whether tuning and ablations use it


CASES = (
    Case("trap_adam", "stuck", False, "Adam"),
    Case("abs_1d", "stuck", False, "Adam"),
    Case("zero_5x24", "stuck", False, "Adam"),
    Case("deep_narrow", "stuck", False, "SGD"),
    Case("staircase", "stuck", False, "SGD", is_network=False),
    Case("sigmoid_plateau", "stuck", False, "Adam", is_network=False),
    Case("xor", "stuck", False, "Adam", in_tuning=False),
    Case("xor_creeping", "stuck", False, "Adam", in_tuning=False),
    Case("rastrigin", "stuck", False, "Adam", is_network=False, in_tuning=False),
    Case("mixture", "stuck", False, "Adam", is_network=False, in_tuning=False),
    Case("deep_sigmoid", "stuck", False, "SGD", in_tuning=False),
    Case("trap_sgd", "stuck", True, "SGD"),
    Case("trap_mirrored", "stuck", True, "Adam"),
    Case("abs_2d", "stuck", True, "Adam"),
    Case("zero_20x50", "stuck", True, "SGD"),
    Case("biggs6", "stuck", True, "LBFGS", is_network=False),
    Case("factorisation", "stuck", True, "SGD", is_network=False),
    Case("relabelled", "limit", True, "Adam"),
    Case("mlp", "healthy", False, "Adam"),
    Case("overfit", "healthy", False, "Adam"),
    Case("warm_up", "healthy", False, "SGD"),
    Case("rosenbrock", "healthy", False, "SGD", is_network=False),
    Case("noise_floor", "healthy", False, "SGD"),
    Case("fine_tuning", "healthy", False, "Adam", in_tuning=False),
    Case("curriculum", "healthy", False, "Adam", in_tuning=False),
    Case("parity", "healthy", False, "SGD", in_tuning=False),
    Case("batchnorm", "healthy", True, "Adam"),
    Case("transformer", "healthy", True, "Adam"),
    Case("cosine", "healthy", True, "SGD"),
    Case("least_squares", "healthy", True, "SGD", is_network=False),
    Case("small_batch", "healthy", True, "Adam"),
)
QUICK_CASES = ("staircase", "factorisation", "least_squares", "small_batch")


class Method(NamedTuple):
    """``settings`` are overrides. Of several, the best on the development half is taken."""

    name: str
    label: str
    settings: tuple[str, ...]

    def applies_to(self, case: Case) -> bool:
        """Whether it can run on this problem. If not, the base's result is shown for it."""
        if self in ABLATIONS:
            return case.kind == "stuck" and not case.held_out and case.in_tuning  # to save time
        if self.name == "weight_decay":
            return case.base != "LBFGS"  # torch's has none
        return self.name != "redo" or case.is_network

    def gets_extra_steps(self, case: Case) -> bool:
        """A rival gets as many gradients as our run and its trials together.

        On a healthy problem they would only hide its harm, unless it spends them on a second run.
        """
        return (self in TUNED and case.kind == "stuck") or (
            self == RESTART and case.kind != "limit"
        )


BASE = Method("base", "base alone", ("escape=none",))
OURS = Method("beside", "PerturbOnPlateau", ("escape=beside",))
IN_PLACE = Method("plateau", "trials in place", ("escape=plateau",))
RESTART = Method("restart", "restart", ("escape=restart",))
TUNED = (
    Method(
        "weight_decay",
        "weight decay",
        tuple(f"+optimizer.weight_decay={w}" for w in (1e-4, 1e-6, 1e-5, 1e-3, 3e-3, 1e-2)),
    ),
    Method(
        "perturbed",
        "Perturbed",
        tuple(
            f"optimizer=adam_ot optimizer.radius={radius} optimizer.grad_threshold={threshold}"
            for radius in (0.5, 0.05, 2)
            for threshold in (0.1, 0.01)
        ),
    ),
    Method(
        "gradient_noise",
        "gradient noise",
        tuple(f"escape=gradient_noise escape.eta={e}" for e in (0.01, 1e-6, 1e-4, 1e-3, 0.3, 1)),
    ),
    Method(
        "shrink_perturb",
        "shrink and perturb",
        tuple(
            f"escape=shrink_perturb escape.every={every} escape.shrink={s} escape.perturb={p}"
            for s, p in ((0.4, 0.1), (0.8, 0.2), (0.4, 1))
            for every in (1000, 250)
        ),
    ),
    Method(
        "redo",
        "ReDo",
        tuple(
            f"escape=redo escape.every={every} escape.tau={tau}"
            for tau in (0.1, 0.025, 0)
            for every in (250, 1000)
        ),
    ),
)
RIVALS = (RESTART, *TUNED)
ABLATIONS = (
    Method("random", "random directions", ("escape=plateau escape.moves=[random]",)),
    Method("jitter", "no memory", ("escape=plateau escape.moves=[jitter]",)),
)
METHODS = (BASE, OURS, IN_PLACE, *RIVALS, *ABLATIONS)
