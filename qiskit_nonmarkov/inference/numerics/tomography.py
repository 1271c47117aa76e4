"""Physical states and channels from measured expectation values, by constrained least squares.

A channel is held as a Choi matrix, or as the real transfer matrix that acts on (1, x, y, z). Most
functions take stacks of problems along their leading axes.
"""

import numpy as np

from qiskit_nonmarkov.physics.channels import (
    CHOI_BASIS,
    choi_from_transfer,
    transfer_from_choi,
    with_trace_row,
)

_MAX_ITERATIONS = 3000
# The over-relaxation of ADMM, which speeds it up. It has nothing to do with T1.
_RELAXATION = 1.7


def nearest_bloch_vector(vectors: np.ndarray) -> np.ndarray:
    """Return the physical Bloch vectors nearest to measured ones, of shape (..., 3).

    For one qubit, this solves equation 64 of the paper.
    """
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1)


def nearest_state(matrices: np.ndarray) -> np.ndarray:
    """Return the density matrices nearest to Hermitian `matrices` of shape (..., d, d).

    This is least squares on the Pauli expectations, which for one qubit is equation 64 of the
    paper. The solution lowers all eigenvalues by one amount before cutting them at zero. Cutting
    and rescaling, the usual shortcut, gives a different state beyond one qubit.
    """
    values, vectors = np.linalg.eigh(matrices)
    excess = (values[..., ::-1].cumsum(axis=-1) - 1) / np.arange(1, values.shape[-1] + 1)
    return _rebuild((values - excess.max(axis=-1, keepdims=True)).clip(0), vectors)


def input_matrix(inputs: np.ndarray) -> np.ndarray:
    """Return the columns (1, x, y, z) of prepared Bloch vectors: (inputs, 3) to (4, inputs)."""
    return np.vstack([np.ones(len(inputs)), inputs.T])


def pseudo_inverse(inputs: np.ndarray) -> np.ndarray:
    """Return the pseudo-inverse of `input_matrix`, of shape (inputs, 4).

    The prepared Bloch vectors `inputs` must be tomographically complete.
    """
    design = input_matrix(inputs)
    return np.linalg.solve(design @ design.T, design).T


def linear_transfer(outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Estimate a channel by linear inversion, like equation 75 of the paper.

    Args:
        outputs: The measured Bloch vectors, of shape (..., 3, inputs).
        inputs: The prepared Bloch vectors, of shape (inputs, 3).

    Returns:
        The lower three rows of the transfer matrix, of shape (..., 3, 4). The channel need not be
        completely positive.
    """
    return outputs @ pseudo_inverse(inputs)


def constrained_choi(
    outputs: np.ndarray, inputs: np.ndarray, tolerance: float = 1e-8
) -> np.ndarray:
    """Fit a completely positive, trace-preserving channel (equations 76 and 77 of the paper).

    The method is the alternating direction method of multipliers (ADMM). One half-step solves the
    least squares among trace-preserving maps, and the other cuts the Choi matrix's negative
    eigenvalues. Each problem leaves the batch once it has converged.

    Args:
        outputs: The measured Bloch vectors, of shape (..., 3, inputs).
        inputs: The prepared Bloch vectors, of shape (inputs, 3).
        tolerance: How far the half-steps may still differ and move, in any element of the transfer
            matrix.

    Returns:
        Choi matrices with trace 2, of shape (..., 4, 4).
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

    # Mixing in a little of the fully depolarising channel removes what negativity the tolerance
    # leaves, and keeps the trace exact.
    choi = choi_from_transfer(result)
    deficit = (-np.linalg.eigvalsh(choi)[:, :1, None]).clip(0)
    return ((choi + deficit * np.eye(4)) / (1 + 2 * deficit)).reshape(*outputs.shape[:-2], 4, 4)


def _rebuild(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the Hermitian matrices with these eigenvalues and eigenvectors."""
    return (vectors * values[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def feasibility_residuals(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return how far each pair of channels is from having a physical intermediate map.

    Equation 14 of the paper asks whether a completely positive, trace-preserving map V exists with
    V·S_s = S_t. This minimises the Frobenius norm ‖V·S_s − S_t‖ over such maps, as a semidefinite
    program. It needs no inverse of S_s, so it also works where that is singular.

    Args:
        earlier: The transfer matrices S_s, of shape (pairs, 4, 4).
        later: The transfer matrices S_t, of the same shape.

    Returns:
        The least norm of each pair. It is zero if V exists, and NaN if the solver fails.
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
