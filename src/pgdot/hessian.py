"""The lowest eigenvalue of a Hessian, which tells a saddle from a minimum."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

DENSE = 64  #: the largest Hessian that is built whole

Product = Callable[[np.ndarray], np.ndarray]


def gradient_and_hessian(loss: Tensor, params: Sequence[Tensor]) -> tuple[Tensor, Product]:
    """The gradient as one vector, and a function that multiplies a vector by the Hessian."""

    def derivative(of: Tensor, direction: Tensor | None = None) -> Tensor:
        parts = torch.autograd.grad(
            of, params, direction, True, create_graph=direction is None, materialize_grads=True
        )
        return torch.cat([part.to_dense().flatten().to(params[0].device) for part in parts])

    gradient = derivative(loss)

    def product(vector: np.ndarray) -> np.ndarray:
        if not gradient.requires_grad:  # the loss is linear
            return np.zeros(vector.size)
        return (
            derivative(gradient, torch.tensor(vector).flatten().to(gradient)).cpu().double().numpy()
        )

    return gradient.detach(), product


def lowest_eigenvalue(
    product: Product, size: int, tolerance: float = 1e-4, restarts: int | None = None
) -> float:
    """Exact up to ``DENSE`` rows, and beyond that by Lanczos's method."""
    from scipy.sparse.linalg import LinearOperator, eigsh  # slow to import

    if size <= DENSE:
        return float(np.linalg.eigvalsh(np.stack([product(row) for row in np.eye(size)]))[0])
    # Shifted, so that Lanczos's relative tolerance is an absolute one near zero.
    shifted = LinearOperator((size, size), lambda v: product(v) + v.ravel(), dtype=float)
    start = np.random.default_rng(0).normal(size=size)
    options = dict(which="SA", v0=start, tol=tolerance, maxiter=restarts)
    return float(eigsh(shifted, 1, return_eigenvectors=False, **options)[0] - 1)


def extreme_eigenvalues(
    product: Product, size: int, tolerance: float = 3e-3, restarts: int = 10
) -> tuple[float, float]:
    """The lowest eigenvalue, and roughly the largest in size. By default in up to 130 products."""
    vector, largest = np.random.default_rng(0).normal(size=size), 0.0
    for _ in range(5):
        vector = product(vector / np.linalg.norm(vector))
        if not (largest := float(np.linalg.norm(vector))):
            return 0.0, 0.0
        if not np.isfinite(largest):
            raise OverflowError("the Hessian is not finite, as may happen in half precision")
    unit = 2 * largest  # so that the shift takes no eigenvalue to 0, where ARPACK would miss it
    return unit * lowest_eigenvalue(lambda v: product(v) / unit, size, tolerance, restarts), largest
