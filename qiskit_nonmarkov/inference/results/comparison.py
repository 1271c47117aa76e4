"""How well the models describe the data, and how well they predict delays that they did not see."""

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.model.scalar_kernel import predict_scalar_kernel
from qiskit_nonmarkov.inference.search.fit import Fit, all_cells, has_ramsey_sweep, predict

# Enough of the sweep to find the frequencies, and enough left to tell the models apart.
TRAINING_SHARE = 0.6


def fit_errors(fit: Fit) -> list[Estimate]:
    """The mean squared errors of both fits, and the largest error of the memoryless one."""
    main, rows = fit.qubits[:1], []
    for name, solution in (("mse_model", fit.solution), ("mse_memoryless", fit.search.memoryless)):
        error, goodness = fit.marginal_error(solution)
        rows.append(Estimate(name, error, main, doubt=fit.dead, chisq=goodness.chisq))
    baseline = predict(fit.search.memoryless.model, fit.marginal)
    gap = np.abs(predict(fit.model, fit.marginal) - baseline).max()
    return [*rows, Estimate("memoryless_error", gap, main, doubt=fit.doubt)]


def holdout_errors(fit: Fit) -> list[Estimate]:
    """Fit three models to the first 60% of the delays, and score them on the rest."""
    delays = fit.marginal.times * fit.marginal.duration
    last = delays[round(TRAINING_SHARE * len(delays)) - 1] * (1 + 1e-9)
    training = fit.dataset.select(fit.dataset.delays <= last)
    if fit.dead or not has_ramsey_sweep(training):
        return []
    early = Fit(training, fit.context)
    within = fit.dataset.select(fit.dataset.delays <= fit.duration)
    target = early.marginal_of(within, fit.observations.preparations[0])
    predictions = {
        "memoryless": predict(early.search.memoryless.model, target),
        "scalar_kernel": predict_scalar_kernel(early, target),
        "channel_resolved": predict(early.model, target),
    }
    cells = all_cells(target)
    held_out = cells.time * target.duration > last
    rows = []
    for name, prediction in predictions.items():
        squares = ((prediction - cells.mean) ** 2)[held_out]
        error = float(squares.std() / np.sqrt(len(squares)))
        chisq = float(np.mean(squares / cells.variance[held_out]))
        rows.append(
            Estimate(f"holdout_mse_{name}", squares.mean(), fit.qubits[:1], error, chisq=chisq)
        )
    return rows
