"""The class behind each choice of ``escape=``."""

from pgdot.stuck.sweep import rivals, trials
from pgdot.training.escape import Escape

ESCAPES: dict[str, type[Escape]] = {
    "plateau": trials.Plateau,
    "beside": trials.Beside,
    "restart": rivals.Restart,
    "gradient_noise": rivals.GradientNoise,
    "shrink_perturb": rivals.ShrinkPerturb,
    "redo": rivals.ReDo,
}
