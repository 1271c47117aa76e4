"""What the circuits of Qiskit Experiments' own coherence experiments do, as settings."""

from collections.abc import Mapping
from typing import Any

from qiskit_nonmarkov.data.dataset import Setting
from qiskit_nonmarkov.data.pulse_names import HAHN_ECHO

STOCK_TYPES = ("T1", "T2Ramsey", "RamseyXY", "T2Hahn", "ZZRamsey")


def stock_setting(kind: str, circuit: Mapping[str, Any], known: Mapping[str, Any]) -> Setting:
    """The setting of a circuit with this metadata.

    `known` has the experiment's ``osc_freq`` and ``num_echoes``, as far as they are known. The
    first √X prepares |−i⟩, the last reads Y, and an Rz between them lowers the frequency.
    """
    delay, shift = float(circuit["xval"]), -float(known.get("osc_freq", 0.0))
    if kind == "T1":
        return Setting(delay, ("Zm",), "Z")
    if kind == "T2Hahn":
        # After an even number of echoes the last pulse is reversed, as if the start had been.
        echoes = known.get("num_echoes", 1)
        pulses = (f"cpmg{echoes}",) if echoes else ()
        return Setting(delay, ("Ym" if echoes % 2 else "Yp",), "Y", pulses)
    if kind == "ZZRamsey":
        spectator = "Zm" if circuit["series"] == "1" else "Zp"
        return Setting(delay, ("Ym", spectator), "YI", (HAHN_ECHO,) * 2, shift)
    return Setting(delay, ("Xm" if circuit.get("series") == "Y" else "Ym",), "Y", (), shift)
