"""Algorithm 3: PGDOT with derived constants and the termination test, and PGD likewise."""

import math
from typing import Any

import torch
from torch import Tensor

from pgdot.optim.closure import Closure
from pgdot.optim.layout import per_row
from pgdot.optim.noise import Draw, Member
from pgdot.optim.theory import TheoryForm


class _TerminatingDescent(TheoryForm):
    """Gradient descent that stops for good when a perturbation did not lower f.

    The test is a mask on the device, so it costs no host read.
    """

    _f_now: Tensor | None = None  # f(x_t) before any perturbation
    _f_anchor: Tensor | None = None  # f(x̃) per row
    _stopped_at: Tensor | None = None  # per row; -1 while it runs

    @staticmethod
    def derive(
        d: int, ell: float, rho: float, epsilon: float, c: float, delta: float, delta_f: float
    ) -> dict[str, float]:
        chi = 3 * max(math.log(d * ell * delta_f / (c * epsilon**2 * delta)), 4)
        return {
            "lr": c / ell,
            "radius": epsilon * math.sqrt(c) / (chi**2 * ell),
            "grad_threshold": epsilon * math.sqrt(c) / chi**2,
            "f_threshold": c / chi**3 * math.sqrt(epsilon**3 / rho),
            # Rounded up: t - t_noise = t_thres never holds for a real number.
            "cooldown": math.ceil(chi * ell / (c**2 * math.sqrt(rho * epsilon))),
        }

    def _evaluate(self, closure: Closure | None, watch: bool) -> tuple[Any, bool]:
        loss, repeatable = super()._evaluate(closure, watch)
        self._f_now = f = self._value(loss)
        if self._f_anchor is None or self._stopped_at is None:
            self._f_anchor, self._stopped_at = f, torch.full_like(f, -1, dtype=torch.int64)
        self._f_anchor, self._stopped_at = self._f_anchor.to(f), self._stopped_at.to(f.device)
        return loss, repeatable

    def _gradient_norms(self, members: list[Member]) -> Tensor:
        assert self._stopped_at is not None
        norms = super()._gradient_norms(members)
        return norms.masked_fill(self._stopped_at.to(norms.device) >= 0, math.nan)

    def _add_noise(self, members: list[Member], draw: Draw) -> None:
        assert self._f_now is not None and self._f_anchor is not None
        chosen = set(draw.rows)
        mask = torch.tensor([r in chosen for r in range(draw.height)], device=self._f_now.device)
        self._f_anchor = torch.where(mask, self._f_now, self._f_anchor)
        for param, _, state, _ in members:
            anchor = state.get("anchor", param).to(param)
            state["anchor"] = torch.where(per_row(mask, param), param, anchor)
        super()._add_noise(members, draw)

    def _descend(self, members: list[Member], closure: Closure | None, loss: Any) -> None:
        assert self._f_now is not None and self._f_anchor is not None
        assert self._stopped_at is not None
        t, group = self._trigger.step, members[0].group if members else 0
        options = self.param_groups[group]
        due = [t - t_noise == options["cooldown"] for t_noise in self._trigger.t_noise[group]]
        if any(due):
            no_progress = self._f_now - self._f_anchor > -options["f_threshold"]
            stop = no_progress & torch.tensor(due, device=no_progress.device)
            self._stopped_at = self._stopped_at.masked_fill(stop, t)
        stopped = self._stopped_at >= 0
        for param, own, state, _ in members:
            assert param.grad is not None
            moved = param.add(param.grad, alpha=-own["lr"])
            anchor = state.get("anchor", param).to(param)
            param.copy_(torch.where(per_row(stopped, param), anchor, moved))

    def _terminated_steps(self) -> tuple[int | None, ...]:
        if self._stopped_at is None:
            return super()._terminated_steps()
        return tuple(None if t < 0 else t for t in self._stopped_at.tolist())

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict()
        state["perturbation"].update(f_anchor=self._f_anchor, stopped_at=self._stopped_at)
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        device = self.param_groups[0]["params"][0].device
        saved = (state_dict["perturbation"].get(key) for key in ("f_anchor", "stopped_at"))
        self._f_anchor, self._stopped_at = (
            t if t is None else t.to(device, copy=True) for t in saved
        )


class PGDOTTheory(_TerminatingDescent):
    """PGDOT as Algorithm 3 states it: :class:`PGDOT` with the full history and::

        χ = 3 max(log(d ℓ Δf / (c ε² δ)), 4),  η = c / ℓ,  r = ε √c / (χ² ℓ)
        g_thres = ε √c / χ²,  f_thres = c √(ε³/ρ) / χ³,  t_thres = ⌈χ ℓ / (c² √(ρε))⌉

    If f has not fallen by f_thres at t_thres steps after a perturbation, the parameters return
    to the point before that perturbation and stay there; ``activity.terminated`` says so.
    ``step`` needs a closure that returns f. The radius is tiny, so use float64.

    Memory: one number per parameter and step, up to ``max_history_bytes``.

    Args:
        params: Parameters or groups. d is counted here, once.
        ell: ℓ, the Lipschitz constant of the gradient.
        rho: ρ, the Lipschitz constant of the Hessian.
        epsilon: ε, the accuracy; at most ℓ²/ρ.
        delta_f: Δf, at least f(x_0) - f*.
        c: The theorem's constant. The paper proves that one exists and gives no value.
        delta: δ, the probability of failure.
        alpha: The exponent of w; 5 unless given.
        ties: As for :class:`PGDOT`, like ``seed`` and ``max_history_bytes``; left unless given.

    Example:
        >>> import torch
        >>> x = torch.zeros(1, dtype=torch.float64, requires_grad=True)  # the top of cos x
        >>> optimizer = PGDOTTheory([x], ell=1, rho=1, epsilon=0.1, delta_f=2, seed=0)
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = x.cos().sum()
        ...     loss.backward()
        ...     return loss
        >>> while not optimizer.activity.terminated:
        ...     _ = optimizer.step(closure)
        >>> round(abs(x.item()), 2)
        3.14
    """

    _occupation_noise = True


class PGDTheory(_TerminatingDescent):
    """:class:`PGDOTTheory` with the noise ``x_t ← x_t + Unif(B(0, r))`` and no history.

    Memory: one number per parameter, for the point before the perturbation.

    Args:
        params: As for :class:`PGDOTTheory`, like the others but ``alpha`` and ``ties``.

    Example:
        >>> import torch
        >>> x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        >>> PGDTheory([x], ell=4, rho=1, epsilon=0.1, delta_f=2).param_groups[0]["lr"]
        0.25
    """

    _occupation_noise = False
