"""Constrained least-squares states and channels, and the paper's feasibility problem."""

import numpy as np

from qiskit_nonmarkov.physics.channels import (
    CHOI_BASIS,
    choi_from_transfer,
    transfer_from_choi,
    with_trace_row,
)

_MAX_ITERATIONS = 3000
_RELAXATION = 1.7


def nearest_bloch_vector(vectors: np.ndarray) -> np.ndarray:
    """The physical Bloch vectors nearest to measured ones."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1)


def nearest_state(matrices: np.ndarray) -> np.ndarray:
    """The density matrices that fit the Pauli expectations of `matrices` best.

    This lowers all eigenvalues by one amount before cutting at zero. Cutting and rescaling, the
    usual shortcut, gives a different state.
    """
    values, vectors = np.linalg.eigh(matrices)
    excess = (values[..., ::-1].cumsum(axis=-1) - 1) / np.arange(1, values.shape[-1] + 1)
    return _rebuild((values - excess.max(axis=-1, keepdims=True)).clip(0), vectors)


def input_matrix(inputs: np.ndarray) -> np.ndarray:
    """The columns (1, x, y, z) of the prepared Bloch vectors, which have the shape (inputs, 3)."""
    return np.vstack([np.ones(len(inputs)), inputs.T])


def pseudo_inverse(inputs: np.ndarray) -> np.ndarray:
    """The pseudo-inverse of `input_matrix`, for inputs that span all states."""
    design = input_matrix(inputs)
    return np.linalg.solve(design @ design.T, design).T


def linear_transfer(outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The lower three rows of the transfer matrix, from outputs of shape (..., 3, inputs)."""
    return outputs @ pseudo_inverse(inputs)


def constrained_choi(
    outputs: np.ndarray, inputs: np.ndarray, tolerance: float = 1e-8
) -> np.ndarray:
    """The CPTP Choi matrices that fit measured Bloch vectors (..., 3, inputs) best.

    The method is ADMM. One half-step solves the least squares among trace-preserving maps, the
    other cuts negative eigenvalues; each problem leaves the batch once it has converged.
    """
    design = input_matrix(inputs)
    gram = design @ design.T
    penalty = np.sqrt(np.prod(np.linalg.eigvalsh(gram)[[0, -1]]))
    solver = np.linalg.inv(gram + penalty * np.eye(4))
    target = (outputs @ design.T).reshape(-1, 3, 4)

    result = with_trace_row(target @ np.linalg.inv(gram))
    active = np.arange(len(result))
    positive = result.copy()
    dual = np.zeros_like(result)
    for _ in range(_MAX_ITERATIONS):
        fitted = with_trace_row((target[active] + penalty * (positive - dual)[:, 1:]) @ solver)
        relaxed = _RELAXATION * fitted + (1 - _RELAXATION) * positive + dual
        values, vectors = np.linalg.eigh(choi_from_transfer(relaxed))
        previous = positive
        positive = transfer_from_choi(_rebuild(values.clip(0), vectors))
        dual = relaxed - positive
        result[active] = fitted
        moving = (np.abs(fitted - positive) + np.abs(positive - previous)).max(
            axis=(1, 2)
        ) > tolerance
        if not moving.any():
            break
        active = active[moving]
        positive = positive[moving]
        dual = dual[moving]

    # What negativity the tolerance leaves is mixed away, which keeps the trace exact.
    choi = choi_from_transfer(result)
    deficit = (-np.linalg.eigvalsh(choi)[:, :1, None]).clip(0)
    return ((choi + deficit * np.eye(4)) / (1 + 2 * deficit)).reshape(*outputs.shape[:-2], 4, 4)


def _rebuild(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (vectors * values[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def feasibility_residuals(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """min ‖V·S_s − S_t‖ over CPTP maps V, for stacks of transfer matrices S_s and S_t.

    It is zero exactly where an intermediate map exists, and NaN where the solver fails.
    """
    residuals = np.full(len(earlier), np.nan)
    if not len(earlier):
        return residuals
    import cvxpy  # Takes a second, and most analyses never get here.

    rows = cvxpy.Variable((3, 4))
    source = cvxpy.Parameter((4, 4))
    image = cvxpy.Parameter((3, 4))
    # A Hermitian matrix is positive exactly if this real one of twice the size is.
    real_basis = np.block([[CHOI_BASIS.real, -CHOI_BASIS.imag], [CHOI_BASIS.imag, CHOI_BASIS.real]])
    varying = cvxpy.vec(rows, order="C") @ real_basis[4:].reshape(12, 64)
    choi = real_basis[0] + cvxpy.reshape(varying, (8, 8), order="C")
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(rows @ source - image, "fro")), [choi >> 0])
    for k in range(len(earlier)):
        source.value = earlier[k]
        image.value = later[k, 1:]
        # solve() warns of inaccurate solutions, and a filter against that would outlive threads.
        data, chain, inverse = problem.get_problem_data(cvxpy.CLARABEL, solver_opts={})
        solution = chain.invert(chain.solve_via_data(problem, data), inverse)
        if solution.status in cvxpy.settings.SOLUTION_PRESENT:
            residuals[k] = solution.opt_val
    return residuals
