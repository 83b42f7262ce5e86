"""One seed's loss and gradient on Examples 1 to 3, as ``problems/paper/synthetic.py`` has them."""

import math
from typing import NamedTuple

import numpy as np

from pgdot.problems.paper import synthetic
from pgdot.training.block.network import inner

Array = np.ndarray

_STAIRCASE, _AIRY, _LINEAR_QUADRATIC, _PHASE_RETRIEVAL = range(4)


class Formula(NamedTuple):
    kind: int
    constants: Array  #: a row for each of the problem's arrays

    @classmethod
    def of(cls, problem: synthetic.Synthetic) -> "Formula":
        if isinstance(problem, synthetic.Staircase):
            return cls(_STAIRCASE, np.array([[problem.n_plateaus, problem.length]], float))
        if isinstance(problem, synthetic.Airy):
            return cls(_AIRY, np.vstack([problem.s.numpy(), problem.target.numpy()]))
        if isinstance(problem, synthetic.LinearQuadratic):
            return cls(_LINEAR_QUADRATIC, np.vstack([problem.curvature.numpy(), problem.b.numpy()]))
        assert isinstance(problem, synthetic.PhaseRetrieval)
        rows = np.vstack([problem.a.numpy().T, problem.measured.numpy()])
        return cls(_PHASE_RETRIEVAL, np.ascontiguousarray(rows))

    def scratch(self, d: int) -> Array:
        return np.zeros((d + 1, self.constants.shape[1]))


@inner
def _staircase(x: Array, grad: Array, plateaus: float, length: float) -> float:
    r = 0.0
    for j in range(len(x)):
        r += x[j] * x[j]
    n = min(np.floor(r / len(x) / length + 0.5), plateaus)
    offset = r / len(x) - n * length
    for j in range(len(x)):
        grad[j] = x[j] * (offset * offset * (6 / len(x)))
    return offset**3 + n * length**3 / 4


@inner
def _airy(x: Array, grad: Array, s: Array, target: Array, scratch: Array) -> float:
    """The points are evenly spaced from 0, so a mode's values are the powers of one number."""
    m, n, spacing, residual = len(x) // 4, len(s), s[min(1, len(s) - 1)], scratch[-1]
    for i in range(n):
        residual[i] = -target[i]
    for k in range(m):
        growth, angle = math.exp(x[3 * m + k] * spacing), x[2 * m + k] * spacing
        turn, wave = complex(growth * math.cos(angle), growth * math.sin(angle)), complex(1)
        for i in range(n):
            scratch[k, i], scratch[m + k, i], wave = wave.real, wave.imag, wave * turn
        for i in range(n):
            residual[i] += x[k] * scratch[k, i] + x[m + k] * scratch[m + k, i]
    for k in range(m):
        cos = sin = cos_s = sin_s = 0.0
        for i in range(n):
            of_cos, of_sin = residual[i] * scratch[k, i], residual[i] * scratch[m + k, i]
            cos, cos_s = cos + of_cos, cos_s + of_cos * s[i]
            sin, sin_s = sin + of_sin, sin_s + of_sin * s[i]
        grad[k], grad[m + k] = 2 / n * cos, 2 / n * sin
        grad[2 * m + k] = 2 / n * (x[m + k] * cos_s - x[k] * sin_s)
        grad[3 * m + k] = 2 / n * (x[k] * cos_s + x[m + k] * sin_s)
    return _dot(residual, residual) / n


@inner
def _linear_quadratic(x: Array, grad: Array, curvature: Array, b: Array) -> float:
    loss = 0.0
    for j in range(len(x)):
        linear, ninth = curvature[j] * x[j], x[j] ** 9
        loss, grad[j] = loss + (linear / 2 + b[j] + ninth) * x[j], linear + b[j] + 10 * ninth
    return loss


@inner
def _phase_retrieval(x: Array, grad: Array, a: Array, measured: Array, scratch: Array) -> float:
    projection, n, loss = scratch[0], len(measured), 0.0
    projection[:] = 0
    for j in range(len(x)):
        for i in range(n):
            projection[i] += x[j] * a[j, i]
    for i in range(n):
        residual = projection[i] * projection[i] - measured[i]
        loss, projection[i] = loss + residual * residual, projection[i] * residual
    for j in range(len(x)):
        grad[j] = 4 / n * _dot(projection, a[j])
    return loss / n


@inner
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def gather(formula: Formula, samples: Array, number: int, scratch: Array) -> int:
    """There are no batches."""
    return 0


@inner
def loss_and_gradient(formula: Formula, x: Array, grad: Array, _: int, scratch: Array) -> float:
    rows = formula.constants
    if formula.kind == _STAIRCASE:
        return _staircase(x, grad, rows[0, 0], rows[0, 1])
    if formula.kind == _AIRY:
        return _airy(x, grad, rows[0], rows[1], scratch)
    if formula.kind == _LINEAR_QUADRATIC:
        return _linear_quadratic(x, grad, rows[0], rows[1])
    return _phase_retrieval(x, grad, rows, rows[-1], scratch)
