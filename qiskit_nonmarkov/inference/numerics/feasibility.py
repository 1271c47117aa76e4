"""The paper's feasibility problem, for maps that cannot be inverted."""

import numpy as np

from qiskit_nonmarkov.physics.channels import CHOI_BASIS


def feasibility_residuals(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """min ‖V·S_s − S_t‖ over CPTP maps V, for stacks of transfer matrices S_s and S_t.

    It is zero exactly where an intermediate map exists, and NaN where the solver fails.
    """
    residuals = np.full(len(earlier), np.nan)
    if not len(earlier):
        return residuals
    import cvxpy  # Takes a second, and most analyses never get here.

    rows, source, image = cvxpy.Variable((3, 4)), cvxpy.Parameter((4, 4)), cvxpy.Parameter((3, 4))
    # A Hermitian matrix is positive exactly if this real one of twice the size is.
    real_basis = np.block([[CHOI_BASIS.real, -CHOI_BASIS.imag], [CHOI_BASIS.imag, CHOI_BASIS.real]])
    varying = cvxpy.vec(rows, order="C") @ real_basis[4:].reshape(12, 64)
    choi = real_basis[0] + cvxpy.reshape(varying, (8, 8), order="C")
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(rows @ source - image, "fro")), [choi >> 0])
    for k in range(len(earlier)):
        source.value, image.value = earlier[k], later[k, 1:]
        # solve() warns of inaccurate solutions, and a filter against that would outlive threads.
        data, chain, inverse = problem.get_problem_data(cvxpy.CLARABEL, solver_opts={})
        solution = chain.invert(chain.solve_via_data(problem, data), inverse)
        if solution.status in cvxpy.settings.SOLUTION_PRESENT:
            residuals[k] = solution.opt_val
    return residuals
