"""Which trial beside the run comes next, how long it is, and how long the wait before it."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from pgdot.stuck.escape.moves import FRESH_WEIGHTS, push_length, resampling_attempts
from pgdot.stuck.escape.stall import History
from pgdot.stuck.escape.verdict import WINDOW, Trial

# "restart" recurs, since it is short and draws other weights each time.
SIDE_MOVES = (
    *("restart", "resample", "enlarge", "redraw", "restart"),
    *("inward", "restart", "upward", "restart", "random"),
)


class TrialPlan(NamedTuple):
    move: str
    push_steps: int
    rest_steps: int  #: the fewest steps without pushes after which it is given up


class SideSchedule:
    """The moves take turns. ``lost`` are the trials since the last win."""

    def __init__(
        self, moves: Sequence[str], params: list[Tensor], lost: list[Trial], history: History
    ) -> None:
        self._lost, self._history, self._attempts = lost, history, resampling_attempts(params)
        if self._restarts_fall_short(1):  # as in fine-tuning, so one in a round is enough
            moves = tuple(dict.fromkeys(moves))
        self._moves = [move for move in moves if params and (move != "resample" or self._attempts)]

    def next_trial(self, first_push_steps: int | None) -> TrialPlan | None:
        if not self._moves:
            return None
        rounds, turn = divmod(len(self._lost), len(self._moves))
        move, push_steps = self._moves[turn], push_length(first_push_steps or 150, rounds)
        if move in FRESH_WEIGHTS:
            push_steps = 2 * WINDOW if move == "redraw" else WINDOW
        elif move == "resample":
            push_steps = min(push_steps, self._attempts)
        return TrialPlan(move, push_steps, push_length(2 * WINDOW, rounds))

    def wait(self) -> int:
        """The waits grow with the run and the trials do not, so their share of it shrinks."""
        if len(self._lost) % max(1, len(self._moves)) == 0:
            return self._history.steps
        # A run that fresh weights cannot match is probably healthy. Save some budget for later.
        return self._history.steps // 4 if self._restarts_fall_short(0.02) else 0

    def _restarts_fall_short(self, share: float) -> bool:
        """Whether all have ended above the run, by this share of the run's whole descent."""
        first, restarts = self._history.first or 0, [t for t in self._lost if t.move == "restart"]
        return bool(restarts) and all(
            t.loss_after - t.loss_before > share * abs(first - t.loss_before) for t in restarts
        )
