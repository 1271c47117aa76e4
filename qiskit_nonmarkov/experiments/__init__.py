"""The experiments: which circuits to run, at which delays, and with how many shots.

Qubits, a backend and a budget of device time go in. Circuits come out, and `run` sends them and
returns an `ExperimentData`, which an analysis of `framework` fills with results. Every circuit
prepares a product state, idles, perhaps under pulses, and measures each qubit in one basis. A
`Setting` (in `data.dataset`) describes one such circuit.

Start with `process`, the shortest experiment, and then read the machinery behind it:

    base              `IdleExperiment`: from sweeps over delays to an ordered list of settings
    planner           the delays, from the T1, T2 and ZZ that the backend lists
    circuits          from settings to circuits in the backend's gates
    device_time       `BudgetedExperiment`: the number of shots, `run` and `device_time`
    journaled         runs that record their jobs in a folder, and can be resumed

Each of the other modules holds one public experiment:

    spectator_zz      ZZ couplings, T1, T2, hidden noise and the memory kernel of one qubit
    backflow          the test for revivals of the trace distance
    process           process tomography of the idle, and the test of CP-divisibility
    mutual_info       the test for correlations between two qubits
    characterization  these four in one batch, which is the paper's whole method
    survey            the fit of `spectator_zz` for every qubit of a chip at once
    spectroscopy      the spectrum of the dephasing noise, from CPMG decays
    readout_idle      the effect on an idle qubit of reading out its neighbours
"""
