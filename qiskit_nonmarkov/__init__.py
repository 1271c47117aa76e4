"""Measure, explain and remove the memory in a qubit's idle noise, with Qiskit Experiments."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qiskit_nonmarkov.circuits.circuit_noise import CircuitNoise, circuit_noise
    from qiskit_nonmarkov.circuits.decoupling.pass_manager import decoupling_pass_manager
    from qiskit_nonmarkov.circuits.transpiler.noise_aware import noise_aware_pass_manager
    from qiskit_nonmarkov.common.errors import InputError
    from qiskit_nonmarkov.experiments.backflow import BackflowExperiment
    from qiskit_nonmarkov.experiments.characterization import NonMarkovianCharacterization
    from qiskit_nonmarkov.experiments.mutual_info import MutualInfoExperiment
    from qiskit_nonmarkov.experiments.process import IdleProcessTomography
    from qiskit_nonmarkov.experiments.readout_idle import ReadoutIdleExperiment
    from qiskit_nonmarkov.experiments.spectator_zz import SpectatorZZCharacterization
    from qiskit_nonmarkov.experiments.spectroscopy import NoiseSpectroscopy
    from qiskit_nonmarkov.experiments.survey import DeviceSurvey
    from qiskit_nonmarkov.framework.reanalysis import MemoryAnalysis, analyze
    from qiskit_nonmarkov.noise.device_noise import DeviceNoise
    from qiskit_nonmarkov.physics.kernel import MemoryKernel
    from qiskit_nonmarkov.prediction.error_budget import error_budget
    from qiskit_nonmarkov.prediction.master_equation import MasterEquation
    from qiskit_nonmarkov.prediction.target import calibrated_target
    from qiskit_nonmarkov.report.figures import draw_figures, plot_qubit
    from qiskit_nonmarkov.report.needs_attention import needs_attention
    from qiskit_nonmarkov.report.page.writer import write_report
    from qiskit_nonmarkov.report.text import summarize
    from qiskit_nonmarkov.simulator.backend import IdleNoiseSimulator
    from qiskit_nonmarkov.store.service import SQLiteExperimentService

__version__ = version("qiskit-nonmarkov")

__all__ = [
    "BackflowExperiment",
    "CircuitNoise",
    "DeviceNoise",
    "DeviceSurvey",
    "IdleNoiseSimulator",
    "IdleProcessTomography",
    "InputError",
    "MasterEquation",
    "MemoryAnalysis",
    "MemoryKernel",
    "MutualInfoExperiment",
    "NoiseSpectroscopy",
    "NonMarkovianCharacterization",
    "ReadoutIdleExperiment",
    "SQLiteExperimentService",
    "SpectatorZZCharacterization",
    "analyze",
    "calibrated_target",
    "circuit_noise",
    "decoupling_pass_manager",
    "draw_figures",
    "error_budget",
    "needs_attention",
    "noise_aware_pass_manager",
    "plot_qubit",
    "summarize",
    "write_report",
]

# Imported on first use: the survey's worker processes and --help need none of Qiskit.
_MODULES = {
    "BackflowExperiment": "experiments.backflow",
    "CircuitNoise": "circuits.circuit_noise",
    "DeviceNoise": "noise.device_noise",
    "DeviceSurvey": "experiments.survey",
    "IdleNoiseSimulator": "simulator.backend",
    "IdleProcessTomography": "experiments.process",
    "InputError": "common.errors",
    "MasterEquation": "prediction.master_equation",
    "MemoryAnalysis": "framework.reanalysis",
    "MemoryKernel": "physics.kernel",
    "MutualInfoExperiment": "experiments.mutual_info",
    "NoiseSpectroscopy": "experiments.spectroscopy",
    "NonMarkovianCharacterization": "experiments.characterization",
    "ReadoutIdleExperiment": "experiments.readout_idle",
    "SQLiteExperimentService": "store.service",
    "SpectatorZZCharacterization": "experiments.spectator_zz",
    "analyze": "framework.reanalysis",
    "calibrated_target": "prediction.target",
    "circuit_noise": "circuits.circuit_noise",
    "decoupling_pass_manager": "circuits.decoupling.pass_manager",
    "draw_figures": "report.figures",
    "error_budget": "prediction.error_budget",
    "needs_attention": "report.needs_attention",
    "noise_aware_pass_manager": "circuits.transpiler.noise_aware",
    "plot_qubit": "report.figures",
    "summarize": "report.text",
    "write_report": "report.page.writer",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
