"""Sphinx settings. The tutorials are executed on every build."""

import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx

import qiskit_nonmarkov

HERE = Path(__file__).parent
shutil.rmtree(HERE / "tutorials", ignore_errors=True)
shutil.copytree(HERE.parent / "tutorials", HERE / "tutorials", ignore=shutil.ignore_patterns(".*"))
shutil.rmtree(HERE / "stubs", ignore_errors=True)

project = "qiskit-nonmarkov"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = project
html_show_copyright = False
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
python_use_unqualified_type_names = True

# The methods that each class's page shows. Any others are for this package alone.
_OF_AN_EXPERIMENT = "run, device_time, circuits"
_METHODS = {
    "BackflowExperiment": _OF_AN_EXPERIMENT,
    "DeviceSurvey": _OF_AN_EXPERIMENT,
    "IdleProcessTomography": _OF_AN_EXPERIMENT,
    "MutualInfoExperiment": _OF_AN_EXPERIMENT,
    "NoiseSpectroscopy": _OF_AN_EXPERIMENT,
    "NonMarkovianCharacterization": _OF_AN_EXPERIMENT,
    "ReadoutIdleExperiment": _OF_AN_EXPERIMENT,
    "SpectatorZZCharacterization": _OF_AN_EXPERIMENT,
    "MemoryAnalysis": "run",
    "DeviceNoise": "from_runs, load, save, table, changes",
    "CircuitNoise": "table, bias, to_aer, to_stim",
    "MasterEquation": "",
    "MemoryKernel": "__call__, band, table",
    "IdleNoiseSimulator": "from_backend, from_experiment_data, run, probabilities",
    "SQLiteExperimentService": "experiments, analysis_results, delete_experiment",
}
autosummary_context = {"public_methods": _METHODS}

nb_merge_streams = True
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600

# The pages of other libraries' classes. Intersphinx would make each build need the network.
_QISKIT = "https://quantum.cloud.ibm.com/docs/api/qiskit/qiskit."
_EXPERIMENTS = "https://qiskit-community.github.io/qiskit-experiments/stubs/qiskit_experiments."
_ELSEWHERE = {
    "BackendV2": f"{_QISKIT}providers.BackendV2",
    "QuantumCircuit": f"{_QISKIT}circuit.QuantumCircuit",
    **{n: f"{_QISKIT}transpiler.{n}" for n in ("PassManager", "StagedPassManager", "Target")},
    **{n: f"{_QISKIT}quantum_info.{n}" for n in ("Choi", "DensityMatrix", "SparsePauliOp")},
    **{
        name: f"{_EXPERIMENTS}framework.{name}.html"
        for name in ("BaseAnalysis", "BaseExperiment", "BatchExperiment", "ExperimentData")
    },
    "DataFrame": "https://pandas.pydata.org/docs/reference/api/pandas.DataFrame.html",
    "Figure": "https://matplotlib.org/stable/api/_as_gen/matplotlib.figure.Figure.html",
    "ndarray": "https://numpy.org/doc/stable/reference/generated/numpy.ndarray.html",
}


def _link(app: Sphinx, env: Any, node: Any, text: nodes.Element) -> nodes.Element | None:
    """Link a class by the last part of its name: annotations have the module that defines it."""
    name = node["reftarget"].rpartition(".")[2]
    if name in qiskit_nonmarkov.__all__:
        target = f"qiskit_nonmarkov.{name}"
        python = env.get_domain("py")
        return python.resolve_xref(
            env, node.get("refdoc", "api"), app.builder, "obj", target, node, text
        )
    return nodes.reference("", "", text, refuri=_ELSEWHERE[name]) if name in _ELSEWHERE else None


def setup(app: Sphinx) -> None:
    app.connect("missing-reference", _link)
