"""Simulator parameters from a backend's calibration snapshot."""

from typing import Any

from qiskit.providers import BackendV2


def snapshot_parameters(backend: BackendV2) -> dict[str, Any]:
    """The keyword arguments of `IdleNoiseSimulator` that the snapshot knows."""
    properties = backend.properties() if hasattr(backend, "properties") else None
    general = {entry.name: entry.value for entry in getattr(properties, "general", [])}
    coupling_map = backend.coupling_map
    edges = {(min(edge), max(edge)) for edge in coupling_map.get_edges()} if coupling_map else set()
    # The names have no separator (zz_415 is the edge 4–15), so they are looked up edge by edge.
    # The values are in GHz, and are taken to have the opposite sign to ZZRamsey's.
    f_zz = {(low, high): -1e9 * general.get(f"zz_{low}{high}", 0.0) for low, high in sorted(edges)}

    t1, t2, readout_error = {}, {}, {}
    for qubit, known in enumerate(backend.target.qubit_properties or []):
        if known and known.t1:
            t1[qubit] = known.t1
        if known and known.t2:
            # T1 and T2 are measured at different times, and a snapshot can break T2 ≤ 2·T1.
            t2[qubit] = min(known.t2, 2 * t1.get(qubit, known.t2))
    for qubit in range(backend.num_qubits):
        measure = backend.target["measure"].get((qubit,))
        mean = getattr(measure, "error", None) or 0.0
        entries = properties.qubit_property(qubit) if properties else {}
        readout_error[qubit] = tuple(
            entries.get(name, (mean,))[0] for name in ("prob_meas1_prep0", "prob_meas0_prep1")
        )
    return {"f_zz": f_zz, "t1": t1, "t2": t2, "readout_error": readout_error}
