"""The class behind each choice of ``escape=``."""

from pgdot.stuck.sweep import rivals, trials

KINDS: dict[str | None, type[trials.Escape]] = {
    None: trials.Escape,
    "plateau": trials.Plateau,
    "beside": trials.Beside,
    "restart": rivals.Restart,
    "gradient_noise": rivals.GradientNoise,
    "shrink_perturb": rivals.ShrinkPerturb,
    "redo": rivals.ReDo,
}
