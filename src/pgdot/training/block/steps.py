"""Each seed's steps in one go, while its state is in the cache: ``optim/base.py`` in Numba."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload

from pgdot import jit
from pgdot.optim.backend import kernel
from pgdot.training.block import formulas, network
from pgdot.training.block.formulas import Formula
from pgdot.training.block.network import Data, Scratch, inner
from pgdot.training.block.rules import ADAM, BALL, OCCUPATION, RMSPROP, SGD, Descent, Perturbation

Array = np.ndarray

_exact: Any = numba.njit(**jit.OPTIONS, no_cpython_wrapper=True)  # type: ignore[call-overload]
_single, _double = _exact(kernel.single), _exact(kernel.double)


class State(NamedTuple):
    """Views of the optimizer's state, with a row for each seed. What it lacks has no columns."""

    x: Array
    grad: Array
    first_moment: Array
    second_moment: Array
    largest_moment: Array
    counters: Array  #: the step of the last perturbation, their number, and the stream's state
    history: Array  #: the ring, ``[slots, seeds, d]``


def _by_problem(of_network: Any, of_formula: Any) -> Any:
    """A function of ``(problem, *arguments)``, which is chosen by type when it is compiled."""

    def either(problem: Any, *arguments: Any) -> Any: ...

    @overload(either, strict=False)
    def choose(problem: Any, *arguments: Any) -> Any:
        chosen = of_network if problem.instance_class is Data else of_formula
        return lambda problem, *arguments: chosen(problem, *arguments)

    return either


_gather = _by_problem(network.gather, formulas.gather)
_loss_and_gradient = _by_problem(network.loss_and_gradient, formulas.loss_and_gradient)
_add_occupation_noise = _by_problem(
    _exact(lambda _, *arguments: _single(*arguments)),
    _exact(lambda _, *arguments: _double(*arguments)),
)


@inner
def _norm(grad: Array) -> Any:
    total = grad.dtype.type(0)
    for j in range(len(grad)):
        total += grad[j] * grad[j]
    return np.sqrt(total)


@numba.njit(**jit.OPTIONS, no_cpython_wrapper=True, fastmath={"contract"})  # type: ignore[call-overload]
def _descend(
    x: Array, grad: Array, moments: tuple[Array, ...], rule: Descent, rate: float, t: int
) -> None:
    """The ``t``-th step of torch's SGD, Adam or RMSprop."""
    real, (m, v, largest) = x.dtype.type, moments
    lr, decay, eps, mu = real(rate), real(rule.weight_decay), real(rule.eps), real(rule.beta1)
    beta2, rest1, rest2 = real(rule.beta2), real(1 - rule.beta1), real(1 - rule.beta2)
    if rule.kind == ADAM:
        for j in range(len(x)):
            g = grad[j] + decay * x[j]
            m[j], v[j] = m[j] + rest1 * (g - m[j]), beta2 * v[j] + rest2 * g * g
        for j in range(len(largest)):
            largest[j] = largest[j] if largest[j] > v[j] else v[j]
        step, scale = real(rate / (1 - rule.beta1**t)), real(1 / math.sqrt(1 - rule.beta2**t))
        squares, kept = largest if len(largest) else v, real(1 - rate * rule.decoupled_decay)
        for j in range(len(x)):
            x[j] = kept * x[j] - step * m[j] / (np.sqrt(squares[j]) * scale + eps)
    elif rule.kind == RMSPROP:
        for j in range(len(x)):
            g = grad[j] + decay * x[j]
            v[j] = beta2 * v[j] + rest2 * g * g
            x[j] -= lr * g / (np.sqrt(v[j]) + eps)
    elif len(m):
        for j in range(len(x)):
            g = grad[j] + decay * x[j]
            m[j] = mu * m[j] + g
            x[j] -= lr * (m[j] if rule.kind == SGD else g + mu * m[j])
    else:
        for j in range(len(x)):
            x[j] -= lr * (grad[j] + decay * x[j])


def take_steps(
    problem: Any,
    scratch: Any,
    state: State,
    descent: Descent,
    noise: Perturbation,
    rows: Array,
    samples: Array,
    first_step: int,
    rates: Array,
    losses: Array,
) -> None:
    """For each of these seeds, a step at each of the ``rates``, whose loss goes to ``losses``.

    Its row of ``samples`` holds the batches end to end.
    """
    history, d = state.history, state.x.shape[1]
    # The tables by which the optimizers' kernel finds a seed's weights and history.
    tensors, buffers = np.zeros((1, 6), np.int64), np.zeros((1, 2), np.int64)
    chosen, for_noise = np.zeros((2, 1), np.int64), np.empty(max(kernel.SCRATCH, d))
    tensors[0, 0], tensors[0, 1], tensors[0, 4] = state.x.ctypes.data, d, 1
    buffers[0, 0] = history.ctypes.data
    for row in rows:
        x, grad, counters, order = state.x[row], state.grad[row], state.counters[row], samples[row]
        moments = state.first_moment[row], state.second_moment[row], state.largest_moment[row]
        for number in range(losses.shape[1]):
            step, n = first_step + number, _gather(problem, order, number, scratch)
            losses[row, number] = _loss_and_gradient(problem, x, grad, n, scratch)
            is_armed = noise.radius > 0 and step - counters[0] > noise.cooldown
            if is_armed and _norm(grad) <= noise.grad_threshold:
                if noise.kind == BALL:
                    kernel.add_ball_noise(x, counters[2], noise.radius, for_noise)
                else:
                    buffers[0, 1] = min(step, len(history))
                    chosen[0, 0], chosen[1, 0] = row, counters[2]
                    _add_occupation_noise(
                        problem, for_noise, tensors, buffers, chosen, len(losses), noise.rule
                    )
                counters[0], counters[1] = step, counters[1] + 1
                counters[2] = kernel.advance(counters[2], d + 1)
                if noise.reevaluates:
                    _loss_and_gradient(problem, x, grad, n, scratch)
            if noise.kind == OCCUPATION:
                slot = history[step % len(history), row]
                for j in range(d):
                    slot[j] = x[j]
            _descend(x, grad, moments, descent, rates[number], step + 1)


def build(is_network: bool, compiles_here: bool = False) -> tuple[Callable[..., None], ...]:
    """Compile ``take_steps``, and the network's ``score``, or take them from Numba's cache."""
    matrix, whole = np.zeros((2, 2), "f4" if is_network else "f8"), np.zeros((2, 2), np.int64)
    data = Data(matrix.astype(np.uint8), matrix, whole[0], np.float32(1), 1, 1, True)
    problem = (data, Scratch.of(2, 2, 2, 2)) if is_network else (Formula(0, matrix), matrix)
    state = State(matrix, matrix, matrix, matrix, matrix, whole, matrix[None])
    block = whole[0], whole.astype(np.int32), 0, np.zeros(2), matrix
    examples: dict[Any, Any] = {take_steps: (*problem, state, Descent(SGD), Perturbation(), *block)}
    if is_network:
        examples[network.score] = (*problem, whole[0], matrix, np.zeros((2, 2)))
    program = None
    if not compiles_here:
        program = f"from {__name__} import build; build({is_network}, compiles_here=True)"
    return tuple(
        jit.build(function, tuple(map(numba.typeof, arguments)), program, nogil=True)
        for function, arguments in examples.items()
    )
