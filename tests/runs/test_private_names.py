"""The private names of Qiskit Experiments that we use. A test here fails when one has moved."""

import ast
from pathlib import Path

import pandas as pd
from qiskit_experiments import framework
from qiskit_experiments.framework import BatchExperiment, CompositeAnalysis, ExperimentData
from qiskit_experiments.library import T1

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.runs import private

DELAYS = [0, 1e-5, 2e-5, 4e-5]
# Its manual tells subclasses to define these.
HOOKS = """_default_options _run_analysis _default_experiment_options _metadata _finalize
    _set_backend _transpiled_circuits _run_jobs"""


def batch_run(**options):
    batch = BatchExperiment([T1([0], DELAYS), T1([1], DELAYS)])
    backend = nm.IdleNoiseSimulator(2, t1=3e-5, seed=0)
    return batch, batch.run(backend, backend_run=True, **options).block_for_results()


def test_no_other_module_uses_one():
    experiment = BatchExperiment([T1([0], DELAYS)])
    objects = (experiment, experiment.analysis, ExperimentData(), framework.AnalysisResultTable())
    theirs = {name for each in objects for name in dir(each) if name.startswith("_")}
    theirs = {name for name in theirs if not name.endswith("__") or "init_" in name}
    theirs -= {*HOOKS.split(), "__init__", "__init_subclass__"}
    # Our analyses and every backend have attributes of their own with these names.
    theirs -= {"_figures", "_options"}
    uses = set()
    for file in Path(nm.__file__).parent.rglob("*.py"):
        has_subclasses = file.parent.name in ("experiments", "framework")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            is_use = isinstance(node, ast.Attribute) and node.attr in theirs
            if is_use and (has_subclasses or ast.unparse(node.value) != "self"):
                uses.add((file.name, node.attr))
    assert ("private.py", "_result_data") in uses
    assert {use for use in uses if use[0] != "private.py"} == set()


def test_the_raw_data_and_its_split():
    _, data = batch_run(analysis=None)
    assert private.raw_data(data) == data.data()
    assert not private.is_being_analysed(data)
    parts = private.split_by_component(data.data()[len(DELAYS) :])
    assert {k: len(part) for k, part in parts.items()} == {1: len(DELAYS)}
    data.add_analysis_callback(lambda _: None)
    assert private.is_being_analysed(data)


def test_rows_and_stores(tmp_path):
    data = private.new_run(experiment_type="Own")
    data.add_analysis_results(name="a", value=1.0, quality="good", unit="s", components=[])
    table = data.analysis_results(columns="all", dataframe=True)
    private.replace_results(data, pd.DataFrame(table).assign(value=2.0))
    saving = []

    class Watched(nm.SQLiteExperimentService):
        def create_or_update_experiment(self, *arguments, **options):
            saving.append(private.saving_run())
            return super().create_or_update_experiment(*arguments, **options)

    for name in "ab":
        private.change_service(data, store := Watched(tmp_path / name))
        data.save(suppress_errors=False)
        stored = private.stored_row(*store.analysis_results())
        assert (stored["name"], stored["value"], stored["unit"]) == ("a", 2.0, "s")
        assert private.SOURCE_KEY in ExperimentData.load(data.experiment_id, store).metadata
    assert set(saving) == {data}
    assert private.saving_run() is None


def test_what_the_user_has_set():
    experiment = T1([0], DELAYS, nm.IdleNoiseSimulator(1))
    probes = (private.has_given_shots, private.has_transpile_options, private.uses_backend_run)
    private.set_default_run_options(experiment, shots=7)
    assert (experiment.run_options.shots, experiment.config().run_options) == (7, {})
    assert [probe(experiment) for probe in probes] == [False] * 3
    experiment.set_run_options(shots=5)
    experiment.set_transpile_options(optimization_level=1)
    experiment.set_experiment_options(max_circuits=3)
    assert [probe(experiment) for probe in probes[:2]] == [True] * 2
    assert private.uses_backend_run(batch_run(analysis=None)[1].experiment)
    assert private.circuits_per_job(experiment) == 3
    private.replace_arguments(experiment, physical_qubits=[4], absent=1)
    assert experiment.config().args == ([4], DELAYS)
    experiment.analysis.set_options(plot=False)
    private.options_set_on(experiment.analysis).discard("plot")
    assert "plot" not in experiment.analysis.config().options


def test_a_composite_and_its_children():
    batch, data = batch_run(analysis=None)
    children, seen = batch.analysis.component_analysis(), []

    class Hooked(private.HookedCompositeAnalysis):
        def before_children(self, children):
            seen.extend(len(child.data()) for child in children)

        def after_children(self, children, results):
            return [result for result in results if result.name == "T1"][:1]

    CompositeAnalysis(children, generate_figures="never")
    assert private.figure_policy(children[0]) == "never"
    found = Hooked(children, generate_figures="never").run(data).block_for_results()
    assert seen == [len(DELAYS)] * 2
    assert found.analysis_results(dataframe=True).name.tolist() == ["T1"]


def test_a_child_finds_its_parent():
    found = []

    class Asking(framework.BaseAnalysis):
        def _run_analysis(self, child):
            found.append(private.parent_in_analysis(child))
            return [], []

    _, data = batch_run(analysis=CompositeAnalysis([Asking(), Asking()]))
    assert found == [(data, 0), (data, 1)]
    assert private.parent_in_analysis(data) is None
