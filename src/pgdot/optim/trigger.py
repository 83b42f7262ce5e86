"""When to perturb: ‖g‖ ≤ g_thres and t - t_noise > t_thres."""

from dataclasses import dataclass, field

from pgdot.optim.options import Options

NEVER = -(2**62)


@dataclass
class Trigger:
    """Counters per row. They live on the host, so a step in cooldown reads nothing back."""

    perturbations: list[int]
    step: int = 0
    t_noise: list[list[int]] = field(default_factory=list)  # [group][row]

    def add_group(self) -> None:
        self.t_noise.append([NEVER] * len(self.perturbations))

    def armed(self, groups: list[Options]) -> bool:
        """Whether any row of any group is past its cooldown."""
        for options, t_noise in zip(groups, self.t_noise, strict=True):
            if options["radius"] > 0 and self.step - min(t_noise) > options["cooldown"]:
                return True
        return False

    def fire(self, group: int, options: Options, norms: list[float]) -> list[int]:
        """The rows of a group that are stuck. Their cooldown starts."""
        if options["radius"] == 0:
            return []
        t_noise, threshold = self.t_noise[group], options["grad_threshold"]
        latest = self.step - options["cooldown"]
        rows = [i for i, norm in enumerate(norms) if norm <= threshold and t_noise[i] < latest]
        for row in rows:
            t_noise[row] = self.step
        return rows
