"""Reference values of hardware data, which are read in place and are not part of the project."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit

from qiskit_nonmarkov import DeviceNoise, IdleNoiseSimulator, analyze, error_budget, summarize
from tests.support import real_files
from tests.support.helpers import REAL_DATA, pull, row, rows
from tests.support.pulse_trains import prediction_error

pytestmark = pytest.mark.skipif(not REAL_DATA.is_dir(), reason="../shared/data is absent")


@cache
def analysed(name):
    return analyze(REAL_DATA / f"{name}.csv", plot=False)


def frequencies(data):
    """Every resolved J and beat, in rad/µs."""
    found = [abs(r.value) for r in rows(data, "J_0q")] + [
        2 * np.pi * r.value for r in rows(data, "beat_frequency")
    ]
    return sorted(value / 1e6 for value in found if value > 0)


def test_cusco_q23():
    data = analysed("cusco_q23")
    couplings = sorted(rows(data, "f_zz"), key=lambda estimate: estimate.value)
    assert [c.value / 2 for c in couplings] == pytest.approx([-39.4e3, -30.6e3], abs=1.5e3)
    for coupling in couplings:
        assert (coupling.qubits, coupling.doubt) == ((23, 22, 24), None)
        assert "the data do not tell which" in coupling.note
        assert coupling.chisq == pytest.approx(1, abs=0.1)
    assert row(data, "mse_memoryless").chisq == pytest.approx(15, abs=1)
    assert row(data, "memory_source").value == "spectator_zz"
    assert "Skipped backflow: it needs two opposite preparations" in summarize(data)


def test_cusco_q22_decides_neither_sign_nor_role():
    data = analysed("cusco_q22")
    assert np.array(frequencies(data)) * 1e3 / 2 / np.pi == pytest.approx([3.25, 38.95], abs=0.1)
    assert "sign is undecided" in row(data, "J_0q").doubt
    assert "may be a fluctuator's" in row(data, "J_0q").doubt


def test_cusco_q2():
    assert row(analysed("cusco_q2"), "beat_frequency").value == pytest.approx(15.12e3, abs=20)
    assert row(analysed("cusco_q2"), "memory_source").value == "local_beat"


@pytest.mark.parametrize(
    ("name", "frequency", "revivals", "source"),
    [
        ("plus", 0.0898, {33: 0.74, 69: 0.58, 105: 0.43}, "undetermined"),
        ("one", 0.070, {42: 0.66, 87: 0.49, 132: 0.35}, "local_beat"),
        ("zero", 0.047, {69: 0.55}, "local_beat"),
    ],
)
def test_brussels(name, frequency, revivals, source):
    data = analysed(f"brussels_q49_{name}")
    assert frequencies(data) == pytest.approx([frequency], abs=7e-4)
    assert row(data, "omega_0").value == pytest.approx(0.043e6, rel=0.02)
    assert row(data, "memory_source").value == source
    assert all(coupling.doubt for coupling in rows(data, "J_0q"))
    assert row(data, "backflow_p_value").value < 1e-6
    found = {
        round(r["peak"] * 1e6): r["height"]
        for r in data.artifacts("backflow_curves").data["pairs"][0]["revivals"]
    }
    assert {peak: found[peak] for peak in revivals} == pytest.approx(revivals, abs=0.01)


def test_the_budget_does_not_blame_zz_where_the_source_is_undetermined():
    budget = error_budget(analysed("brussels_q49_plus"), 10e-6).loc[49]
    assert np.isnan(budget.zz)
    assert budget.undecided > budget.total / 2
    assert error_budget(analysed("cusco_q23"), 10e-6).zz[23] > 0.15


def test_brussels_plus_fits_as_well_as_its_authors_model():
    data = analysed("brussels_q49_plus")
    assert 1.2e-4 < row(data, "mse_model").value < 1.9e-4
    # The authors fit neither a readout contrast nor an asymptote, so ours has the larger error.
    assert pull(row(data, "gamma_down", 49), 4100) < 3


@pytest.mark.parametrize("name", ["brussels_q49_zero", "brussels_q49_alone"])
def test_stray_excited_neighbours(name):
    data = analysed(name)
    assert row(data, "memory_source").chisq < 2
    lines = [line.value for line in rows(data, "fluctuator_splitting") if not line.doubt]
    assert min(abs(line + 56.8e3) for line in lines) < 1e3


def test_two_beats():
    data = analysed("strasbourg_q4_two_beats")
    assert row(data, "memory_source").chisq < 2
    lines = sorted(line.value for line in rows(data, "fluctuator_splitting"))
    assert lines[-2:] == pytest.approx([9.3e3, 16.4e3], abs=300)


def test_a_stated_preparation_does_not_establish_zz():
    data = analyze(
        REAL_DATA / "strasbourg_q49_plus.csv", qubits=[49, 48, 50, 55], prep="+", plot=False
    )
    source = row(data, "memory_source")
    assert max(source.chisq, row(analysed("strasbourg_q49_plus"), "memory_source").chisq) < 2
    assert source.doubt or source.value == "local_beat"
    assert [bool(coupling.doubt) for coupling in rows(data, "f_zz")] == [True] * 3


def test_the_three_brussels_files_together():
    tables = [
        pd.read_csv(REAL_DATA / f"brussels_q49_{name}.csv") for name in ("plus", "one", "zero")
    ]
    data = analyze(pd.concat(tables), plot=False, compare_models=False)
    assert "no single model fits" in row(data, "memory_source").doubt
    assert row(data, "memory_source").value == "undetermined"


def test_brussels_bloch():
    assert frequencies(analysed("brussels_q49_bloch")) == pytest.approx([0.0899], abs=2e-4)
    data = analyze(
        REAL_DATA / "brussels_q49_bloch.csv", qubits=[49, 48, 50, 55], prep="+", plot=False
    )
    assert frequencies(data) == pytest.approx([0.0899], abs=2e-4)
    assert row(data, "memory_source").value == "undetermined"


def test_sherbrooke():
    (curve,) = analysed("sherbrooke_q80_q81").artifacts("mutual_info_curves").data["curves"]
    expected = [0.016, 0.585, 1.189, 1.132, 0.593, 0.092, 0.028, 0.181, 0.205, 0.114]
    assert curve["raw_mutual_info"] == pytest.approx(expected, abs=6e-4)


@pytest.mark.parametrize("name", ["cusco_q23", "brussels_q49_plus"])
def test_held_out_delays(name):
    ours, memoryless = (
        row(analysed(name), f"holdout_mse_{m}").value for m in ("channel_resolved", "memoryless")
    )
    assert 3 * ours < memoryless


def lab_file(name, **options):
    return analyze(REAL_DATA / f"{name}.csv", plot=False, compare_models=False, **options)


def test_pycqed_needs_its_detuning():
    beat = row(lab_file("pycqed_ramsey", detuning=250e3), "beat_frequency")
    assert (beat.value, beat.doubt) == (pytest.approx(25.2e3, abs=1.5e3), None)
    assert row(lab_file("pycqed_ramsey"), "beat_frequency").doubt


def test_quantify():
    data = lab_file("quantify_ramsey_iq", detuning=150e3)
    assert pull(row(data, "detuning"), 149.6e3) < 1
    assert pull(row(data, "ramsey_time"), 7.24e-6) < 1
    assert row(data, "memory_verdict").value == "none"


def test_algiers():
    data = lab_file("algiers_q8_ramsey")
    assert row(data, "memory_verdict").value == "revival"
    found = [row(data, name).value for name in ("detuning", "beat_frequency")]
    assert found == pytest.approx([34.7e3, 7.2e3], abs=100)


def test_qibocal():
    data = lab_file("qibocal_zz")
    assert 245e3 < row(data, "f_zz").value < 320e3
    assert row(data, "faulty_delay").value == 0


def test_a_t1_sweep_that_ends_at_a_quarter_of_t1():
    found = row(lab_file("strasbourg_q4_t1"), "relaxation_time")
    assert pull(found, 325e-6) < 1
    assert "the sweep ends at 88.2 µs, too early" in found.doubt


@pytest.mark.filterwarnings("ignore:The twin is incomplete")
@pytest.mark.parametrize(("qubit", "t1", "echo"), [(8, 120, 195), (15, 160, 131), (24, 190, 60)])
def test_a_days_calibration_gives_times_and_advice_and_no_defect(qubit, t1, echo):
    """The times are where the measured curves pass 1/e, to the eye."""
    data = real_files.analysed(f"algiers_whole_q{qubit:02}")
    for name, truth in (("relaxation_time", t1), ("echo_time", echo)):
        assert (row(data, name).value, row(data, name).doubt) == (
            pytest.approx(truth * 1e-6, rel=0.12),
            None,
        )
    advice = row(data, "decoupling_scheme")
    assert (advice.value, advice.doubt) == ("simultaneous", None)
    assert "defect" not in summarize(data)
    idle = QuantumCircuit(qubit + 1, 1)
    idle.delay(232, qubit, unit="us")
    idle.measure(qubit, 0)
    at_once = idle.copy_empty_like()
    at_once.measure(qubit, 0)
    twin = IdleNoiseSimulator.from_experiment_data(data)
    # These data have no idle of |0⟩. It must not heat up, and may lose only a stray excitation.
    assert -0.01 < twin.probabilities(idle)["1"] - twin.probabilities(at_once)["1"] < 0.003


def outcomes(*prefixes):
    return [outcome for key in real_files.keys(*prefixes) for outcome in real_files.outcomes(key)]


def test_most_qubits_of_a_day_get_both_times_and_advice():
    wanted = ("relaxation_time", "echo_time", "decoupling_scheme")
    complete = [
        key
        for key in real_files.keys("algiers_whole")
        if all(o.is_good for o in real_files.outcomes(key) if o.quantity.name in wanted)
    ]
    assert len(complete) >= 6
    found = outcomes("algiers_whole", "algiers_t1", "algiers_echo")
    distances = [o.sigmas for o in found if o.is_good and np.isfinite(o.sigmas)]
    assert len(distances) >= 20
    assert max(distances) < 3


def test_successive_t1_sweeps_without_a_calibration():
    found = outcomes("pyqum")
    assert sum(outcome.is_good for outcome in found) >= 32
    assert max(outcome.value for outcome in found) < 100e-6


def test_ramsey_sweeps_of_a_heron():
    found = outcomes("marrakesh")
    wanted = [o for o in found if o.quantity.name in ("memory_verdict", "omega_0")]
    assert [outcome.is_good for outcome in wanted] == [True] * 18
    assert not [outcome for outcome in found if outcome.is_good and outcome.sigmas > 2]


def test_a_beat_that_changes_during_the_run():
    found = row(real_files.analysed("brussels_q49_changing_beat"), "ramsey_time")
    assert not found.doubts
    assert found.value == pytest.approx(135e-6, rel=0.1)


def test_short_trains_predict_long_ones():
    _, error = prediction_error(REAL_DATA / "oda_pulse_trains.csv")
    assert error < 0.015


def test_ten_t1_sweeps_of_another_lab():
    data = analyze(REAL_DATA / "tergite_t1.hdf5", delay_unit="s")
    for qubit, micros in enumerate([85, 72, 84, 81, 79, 65, 89, 34, 58, 79], 16):
        assert pull(row(data, "relaxation_time", qubit), 1e-6 * micros) < 3
        assert not row(data, "relaxation_time", qubit).doubt


def test_ramseys_at_six_detunings_give_each_qubits_offset():
    data = analyze(REAL_DATA / "tergite_ramsey.hdf5", delay_unit="s")
    offsets = {6: 234, 7: -282, 8: 160, 9: -30, 10: 89, 11: -59, 12: -132, 14: -68, 15: 29}
    for qubit, offset in offsets.items():
        assert -row(data, "detuning", qubit).value == pytest.approx(1e3 * offset, abs=5e3)
        assert not row(data, "detuning", qubit).doubt
    assert [beat for beat in rows(data, "beat_frequency") if not beat.doubts] == []
    assert len(rows(data, "memory_source")) == 10
    assert not rows(data, "jump_time")


@pytest.mark.parametrize("key", ["tergite_ramsey", "tergite_t1"])
def test_the_noise_of_a_real_file_is_not_taken_for_an_edited_one(key, tmp_path):
    noise = DeviceNoise.from_runs(real_files.analysed(key))
    noise.save(tmp_path / "noise.json")
    assert DeviceNoise.load(tmp_path / "noise.json") == noise


def test_the_long_table_gives_the_results_of_the_counts_files():
    data = analyze(REAL_DATA / "algiers_sweeps.csv", plot=False, compare_models=False)
    for qubit in (8, 15, 24):
        counts = real_files.analysed(f"algiers_whole_q{qubit:02}")
        for name in ("relaxation_time", "echo_time", "ramsey_time"):
            assert pull(row(data, name, qubit), row(counts, name).value) < 1
            assert bool(row(data, name, qubit).doubt) == bool(row(counts, name).doubt)
        assert row(data, "memory_verdict", qubit).value == row(counts, "memory_verdict").value


@pytest.mark.filterwarnings("ignore:The twin is incomplete")
def test_the_twin_predicts_a_graph_state_of_another_job():
    """⟨Z₂₂X₂₃Z₂₄⟩ after a free idle, measured about eight hours before the data that are fitted."""
    measured = pd.read_csv(REAL_DATA / "cusco_graph_state.csv")
    twin = IdleNoiseSimulator.from_experiment_data(analysed("cusco_q23"), gate_duration=0.0)

    def stabilizer(micros):
        circuit = QuantumCircuit(25, 3)
        circuit.h([22, 23, 24])
        circuit.cz(23, [22, 24])
        circuit.delay(micros, [22, 23, 24], unit="us")
        circuit.h(23)
        circuit.measure([22, 23, 24], range(3))
        return sum((-1) ** key.count("1") * p for key, p in twin.probabilities(circuit).items())

    predicted = measured.delay_us.map(stabilizer)
    # The errors of the entangling gates are not known, and only scale the curve.
    predicted *= measured.stabilizer[0] / predicted[0]
    assert np.sqrt(np.mean((predicted - measured.stabilizer) ** 2)) < 0.07
