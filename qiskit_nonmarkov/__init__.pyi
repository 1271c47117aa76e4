# The public names. `__init__.py` reads this list, and imports each name on its first use.

from .circuits.circuit_noise import CircuitNoise as CircuitNoise
from .circuits.circuit_noise import circuit_noise as circuit_noise
from .circuits.decoupling.pass_manager import decoupling_pass_manager as decoupling_pass_manager
from .circuits.transpiler.noise_aware import noise_aware_pass_manager as noise_aware_pass_manager
from .common.errors import InputError as InputError
from .experiments.backflow import BackflowExperiment as BackflowExperiment
from .experiments.characterization import (
    NonMarkovianCharacterization as NonMarkovianCharacterization,
)
from .experiments.mutual_info import MutualInfoExperiment as MutualInfoExperiment
from .experiments.process import IdleProcessTomography as IdleProcessTomography
from .experiments.readout_idle import ReadoutIdleExperiment as ReadoutIdleExperiment
from .experiments.spectator_zz import SpectatorZZCharacterization as SpectatorZZCharacterization
from .experiments.spectroscopy import NoiseSpectroscopy as NoiseSpectroscopy
from .experiments.survey import DeviceSurvey as DeviceSurvey
from .framework.reanalysis import MemoryAnalysis as MemoryAnalysis
from .framework.reanalysis import analyze as analyze
from .noise.device_noise import DeviceNoise as DeviceNoise
from .physics.kernel import MemoryKernel as MemoryKernel
from .prediction.error_budget import error_budget as error_budget
from .prediction.master_equation import MasterEquation as MasterEquation
from .prediction.target import calibrated_target as calibrated_target
from .report.figures import draw_figures as draw_figures
from .report.figures import plot_qubit as plot_qubit
from .report.needs_attention import needs_attention as needs_attention
from .report.page.writer import write_report as write_report
from .report.text import summarize as summarize
from .simulator.backend import IdleNoiseSimulator as IdleNoiseSimulator
from .store.service import SQLiteExperimentService as SQLiteExperimentService

__version__: str
