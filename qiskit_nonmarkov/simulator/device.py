"""The parameters of a simulated device, and averages over its noise for the exact method."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.linalg import eigh_tridiagonal

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.simulator import arguments
from qiskit_nonmarkov.simulator.gaussian_noise import GaussianSpectrum

# The arguments that `changes` cannot alter during a job.
_FIXED = {"num_qubits", "gate_duration", "changes", "interleave", "seed", "target", "name"}
_FIXED |= {"collisions", "listed_operations", "feedforward_time"}
# The number of quadrature nodes for a spread of rates. Even for a spread of 100%, they give the
# population to 0.1% up to three times T1.
RATE_NODES = 8
# The starting phases over which a noise line is averaged. They are enough while the line turns the
# qubit by up to 50 radians.
_LINE_PHASES = np.arange(64) * 2 * np.pi / 64


@dataclass(frozen=True, eq=False)
class Device:
    """The parameters of all sites: first the qubits, then their fluctuators and defects.

    A fluctuator is a site with a ZZ coupling to its qubit, and a defect is a site with an exchange
    coupling. No circuit can address either. With n = |1⟩⟨1|, the Hamiltonian is

        H = Σ frequency·n + Σ 2J·n_a·n_b + Σ g·(σ₊τ₋ + σ₋τ₊),

    where the last two sums are over pairs. Rates are in 1/s, and frequencies and couplings in
    rad/s. Each attribute has one entry for each site, unless it says "qubit".

    Attributes:
        couplings: The ZZ couplings J, by neighbour.
        exchange: The exchange couplings g, by partner.
        hidden: For each qubit, the sites that must be simulated with it: its fluctuators and
            defects, and both qubits of its collision with their own hidden sites.
        relaxation: 1/T1, the sum of the rates down and up.
        relaxation_spread: The relative standard deviation of 1/T1 from shot to shot.
        relaxation_wander: The relative standard deviation of the slow drift of 1/T1 in a job.
        switches: The telegraph switches of 1/T1, each as (factor, dwell time in seconds).
        second_states: The states in which the site spends a fraction of the shots. `relaxation` and
            `beat` belong to the usual state.
        thermal: The excited population in equilibrium.
        dephasing: The pure dephasing rate 1/T2 − 1/(2·T1), which is 2γφ in the paper.
        frequency: The frequency in the frame of the simulation, with all neighbours in |0⟩.
        drive: The frequency of the site's pulses. It is 0 except for the second qubit of a
            collision, which is simulated in the frame of the first.
        frequency_wander: The RMS of the frequency's slow drift over a job of a minute.
        line_frequency: The frequency of a periodic modulation of `frequency`.
        line_amplitude: The amplitude of that modulation.
        beat: The shift of the frequency, whose sign each shot draws anew.
        beat_imbalance: The probability of +beat minus that of −beat.
        slow_noise: The standard deviation of a Gaussian offset that is fixed within a shot.
        spectra: The Gaussian noise that changes within a shot, or None.
        preparation_error: The probability of starting excited.
        readout_error: P(1|0) and P(0|1), of shape (qubits, 2).
        crosstalk: For each qubit, what each excited neighbour adds to its chance of reading 1.
        readout_effects: For each qubit, what measuring it does to other qubits.
        over_rotation: For each qubit, the fraction by which its gates turn too far.
    """

    couplings: tuple[dict[int, float], ...]
    exchange: tuple[dict[int, float], ...]
    hidden: tuple[tuple[int, ...], ...]
    relaxation: np.ndarray
    relaxation_spread: np.ndarray
    relaxation_wander: np.ndarray
    switches: arguments.Switches
    second_states: tuple[list[arguments.SecondState], ...]
    thermal: np.ndarray
    dephasing: np.ndarray
    frequency: np.ndarray
    drive: np.ndarray
    frequency_wander: np.ndarray
    line_frequency: np.ndarray
    line_amplitude: np.ndarray
    beat: np.ndarray
    beat_imbalance: np.ndarray
    slow_noise: np.ndarray
    spectra: tuple[GaussianSpectrum | None, ...]
    preparation_error: np.ndarray
    readout_error: np.ndarray
    crosstalk: tuple[dict[int, float], ...]
    readout_effects: tuple[list[arguments.ReadoutDisturbance], ...]
    over_rotation: np.ndarray

    @classmethod
    def from_lab_units(cls, num_qubits: int, given: Mapping[str, Any]) -> Self:
        """Build a device from the arguments of `IdleNoiseSimulator`, in Hz and seconds.

        Args:
            num_qubits: The number of qubits.
            given: Every argument that describes noise, by name, with None for the default.

        Raises:
            InputError: If an argument is malformed or out of range, or T2 exceeds 2·T1.
        """

        def read(name: str, default: float, low: float, high: float) -> np.ndarray:
            return arguments.per_qubit(name, given[name], num_qubits, default, (low, high))

        t1 = read("t1", np.inf, 1e-12, np.inf)
        t2 = read("t2", np.inf, 1e-12, np.inf)
        if (impossible := np.flatnonzero(np.isfinite(t2) & (t2 > 2 * t1 * (1 + 1e-9)))).size:
            raise InputError(f"t2 cannot exceed 2·t1, but does on qubit {impossible[0]}.")
        width = read("slow_noise", 0, 0, 1e10)
        correlation_time = read("noise_correlation_time", np.inf, 1e-9, np.inf)
        spectra = map(
            GaussianSpectrum.of, width, correlation_time, read("flicker_noise", 0, 0, 1e10)
        )
        couplings = arguments.couplings(given["f_zz"] or {}, num_qubits)
        crosstalk = arguments.crosstalk(given["readout_crosstalk"], couplings)
        collisions = list(arguments.collisions(given["collisions"], num_qubits))
        drive = np.zeros(num_qubits)
        drive[[pair.second for pair in collisions]] = [pair.detuning for pair in collisions]
        columns = {
            "relaxation": 1 / t1,
            "relaxation_spread": read("relaxation_spread", 0, 0, 10),
            "thermal": read("thermal_population", 0, 0, 1),
            "dephasing": (1 / t2 - 0.5 / t1).clip(0),
            "relaxation_wander": read("relaxation_wander", 0, 0, 10),
            "frequency": drive + 2 * np.pi * read("detuning", 0, -1e10, 1e10),
            "drive": drive,
            "frequency_wander": 2 * np.pi * read("frequency_wander", 0, 0, 1e10),
            "line_frequency": 2 * np.pi * read("line_frequency", 0, 0, 1e10),
            "line_amplitude": 2 * np.pi * read("line_amplitude", 0, 0, 1e10),
            "beat": 2 * np.pi * read("beat_frequency", 0, 0, 1e10),
            "beat_imbalance": read("beat_imbalance", 0, -1, 1),
            "slow_noise": 2 * np.pi * width * np.isinf(correlation_time),
            "preparation_error": read("preparation_error", 0, 0, 1),
        }

        if (columns["line_amplitude"] * (columns["line_frequency"] == 0)).any():
            raise InputError("A qubit with a line_amplitude needs a line_frequency.")
        sites = list(arguments.hidden_sites(given, columns["frequency"]))
        couplings += [{} for _ in sites]
        exchange: list[dict[int, float]] = [{} for _ in couplings]
        hidden: list[list[int]] = [[] for _ in range(num_qubits)]
        for index, site in enumerate(sites, num_qubits):
            bonds = exchange if site.exchanges else couplings
            bonds[index][site.qubit] = bonds[site.qubit][index] = site.strength
            hidden[site.qubit].append(index)
        for first, second, coupling, _ in collisions:
            exchange[first][second] = exchange[second][first] = coupling
            both = [first, second, *hidden[first], *hidden[second]]
            hidden[first] = hidden[second] = both
        return cls(
            switches=arguments.switches(given["relaxation_switches"], len(couplings), num_qubits),
            second_states=arguments.second_states(
                given["second_states"], len(couplings), columns["relaxation"], columns["beat"]
            ),
            couplings=tuple(couplings),
            exchange=tuple(exchange),
            hidden=tuple(map(tuple, hidden)),
            spectra=(*spectra, *[None] * len(sites)),
            readout_error=read("readout_error", 0, 0, 1),
            crosstalk=crosstalk,
            readout_effects=arguments.readout_effects(given["readout_effects"], num_qubits),
            over_rotation=read("over_rotation", 0, -0.5, 0.5),
            **{
                name: np.append(column, [site.columns.get(name, 0.0) for site in sites])
                for name, column in columns.items()
            },
        )

    @classmethod
    def over_time(
        cls, num_qubits: int, given: Mapping[str, Any], changes: Mapping[float, Mapping[str, Any]]
    ) -> tuple[list[float], list[Self]]:
        """Build one device for each interval of a job between two `changes`.

        Args:
            num_qubits: The number of qubits.
            given: The arguments of `IdleNoiseSimulator` at the start of the job.
            changes: The arguments that take new values, by the fraction of the job that has passed.
                The changes accumulate.

        Returns:
            The fractions of the job at which the intervals start, the first being 0, and the device
            in each interval.
        """
        starts = [0.0]
        devices = [cls.from_lab_units(num_qubits, given)]
        for share, changed in sorted(changes.items()):
            if not 0 < share < 1 or (changed.keys() - given.keys()) or changed.keys() & _FIXED:
                raise InputError(
                    "changes needs shares of the job between 0 and 1, each with arguments that "
                    f"describe the noise; got {share!r}: {changed!r}."
                )
            given = {**given, **changed}
            starts.append(share)
            devices.append(cls.from_lab_units(num_qubits, given))
        return starts, devices

    @property
    def num_qubits(self) -> int:
        """The number of sites that a circuit can use."""
        return len(self.hidden)

    @cached_property
    def over_many_jobs(self) -> Self:
        """The device averaged over many jobs, where frequency drift acts as quasi-static noise."""
        slow_noise = np.hypot(self.slow_noise, self.frequency_wander)
        return replace(self, slow_noise=slow_noise, frequency_wander=0 * slow_noise)

    @cached_property
    def at_its_fastest(self) -> Self:
        """The device with the highest rate and beat that each site has in any of its states.

        Steps in time that resolve this device resolve every state.
        """
        rates, beats = self.relaxation.copy(), self.beat.copy()
        for site, states in enumerate(self.second_states):
            rates[site] += sum(max(state.extra_rate, 0) for state in states)
            beats[site] += sum(max(state.extra_beat, 0) for state in states)
        return replace(self, relaxation=rates, beat=beats)

    def rates_and_beats(self, site: int, is_in: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a site's relaxation rate and beat, given which of its second states it is in.

        Args:
            site: The site.
            is_in: Booleans with a row for each shot or branch, and a column for each of the site's
                `second_states`.

        Returns:
            For each row the rate in 1/s, before any spread or wander, and the beat in rad/s.
        """
        states = self.second_states[site]
        rates = self.relaxation[site] + is_in @ [state.extra_rate for state in states]
        beats = self.beat[site] + is_in @ [state.extra_beat for state in states]
        return rates.clip(0), beats.clip(0)

    def with_hidden(self, qubits: set[int]) -> tuple[int, ...]:
        """Return these qubits and all the sites that must be simulated with them, sorted."""
        return tuple(sorted(qubits.union(*(self.hidden[qubit] for qubit in qubits))))

    def zz_energies(self, sites: list[int]) -> np.ndarray:
        """Return the ZZ energy of each basis state in rad/s. Bit k belongs to ``sites[k]``."""
        excited = np.arange(2 ** len(sites)) >> np.arange(len(sites))[:, None] & 1
        couplings = [[self.couplings[a].get(b, 0.0) for b in sites] for a in sites]
        return (excited * (couplings @ excited)).sum(axis=0)

    def largest_shift(self, sites: list[int]) -> float:
        """Return the largest shift in rad/s that ZZ among these sites can give one of them."""
        return max(sum(abs(2 * self.couplings[a].get(b, 0)) for b in sites) for a in sites)

    def initial_state(self, site: int) -> np.ndarray:
        """Return a site's initial 2×2 density matrix, with its preparation error."""
        error = self.preparation_error[site]
        return np.diag([1 - error, error]).astype(complex)

    def follows_the_clock(self, site: int) -> bool:
        """Return whether a site's frequency or rate depends on when in the job a shot runs."""
        wanders = self.frequency_wander[site] or self.relaxation_wander[site]
        return bool(wanders or self.switches[site])

    def with_steady_rates(self, sites: tuple[int, ...]) -> Iterator[tuple[Self, float]]:
        """Yield (device, weight) pairs whose weighted sum averages over these sites' varying rates.

        Each device has one relaxation rate and one beat for each of the sites, in `relaxation` and
        `beat`. There is one for every combination of second states and of quadrature nodes of the
        spread, so each second state doubles the work.
        """
        varying = [site for site in sites if self.num_steady_rates(site) > 1]
        if not varying:
            yield self, 1.0
            return
        for choice in product(*map(self._steady_values, varying)):
            rates, beats = self.relaxation.copy(), self.beat.copy()
            rates[varying], beats[varying], weights = np.transpose(choice)
            yield replace(self, relaxation=rates, beat=beats), weights.prod()

    def num_steady_rates(self, site: int) -> int:
        """Return the factor by which a site multiplies the length of `with_steady_rates`."""
        return (RATE_NODES if self.relaxation_spread[site] else 1) << len(self.second_states[site])

    def _steady_values(self, site: int) -> list[tuple[float, float, float]]:
        """Return each (relaxation rate, beat, probability) that a site can have in a shot."""
        shares = np.array([state.share for state in self.second_states[site]])
        is_in = np.array(list(product([False, True], repeat=len(shares))))
        chances = np.where(is_in, shares, 1 - shares).prod(axis=1)
        variance = self.relaxation_spread[site] ** 2
        nodes = _gamma_nodes(variance) if variance else [(1.0, 1.0)]
        return [
            (rate * factor, beat, chance * weight)
            for rate, beat, chance in zip(*self.rates_and_beats(site, is_in), chances, strict=True)
            for factor, weight in nodes
        ]

    def noise_average(self, qubit: int, times: np.ndarray, weights: np.ndarray) -> complex:
        """Return ⟨exp(iφ)⟩ over a qubit's beat, Gaussian noise and noise line.

        A second state changes the rate together with the beat, so it cannot be averaged here. Call
        this method, and `static_offsets`, on each device of `with_steady_rates`.

        Args:
            qubit: The qubit.
            times: The start of an interval, its π pulses and its end, in seconds.
            weights: The coefficients in φ = Σ weight·(the phase collected up to that time).
        """
        unechoed = weights @ times
        upper = (1 + self.beat_imbalance[qubit]) / 2
        turn = np.exp(1j * self.beat[qubit] * unechoed)
        variance = (self.slow_noise[qubit] * unechoed) ** 2
        if spectrum := self.spectra[qubit]:
            variance += weights @ spectrum.phase_covariance(tuple(times)) @ weights
        average = (upper * turn + (1 - upper) / turn) * np.exp(-variance / 2)
        if self.line_amplitude[qubit]:
            average *= np.exp(1j * weights @ self.line_turns(qubit, times, _LINE_PHASES)).mean()
        return average

    def line_turns(self, site: int, times: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return the phase that a noise line has given a site, of shape (times, starts).

        Args:
            site: The site, which must have a line.
            times: The times since the start of the shot, in seconds.
            starts: The phases of the line at the start of the shot, in radians.
        """
        frequency = self.line_frequency[site]
        swing = np.sin(np.add.outer(frequency * times, starts)) - np.sin(starts)
        return self.line_amplitude[site] / frequency * swing

    def static_offsets(self, qubit: int, duration: float) -> list[tuple[float, float]]:
        """Return (offset in rad/s, weight) pairs that average over the beat and quasi-static noise.

        The Gaussian is sampled on a uniform grid, out to 6.5 standard deviations. Such a grid makes
        the coherence revive falsely at 2π/spacing, so the spacing is chosen to put that revival
        well beyond `duration`, the length of the circuit in seconds.
        """
        offsets = np.zeros(1)
        weights = np.ones(1)
        if width := self.slow_noise[qubit]:
            spacing = 2 * np.pi / (duration + 6.5 / width)
            reach = np.ceil(6.5 * width / spacing)
            offsets = spacing * np.arange(-reach, reach + 1)
            weights = np.exp(-((offsets / width) ** 2) / 2)
        if beat := self.beat[qubit]:
            imbalance = self.beat_imbalance[qubit]
            offsets = np.concatenate([offsets + beat, offsets - beat])
            weights = np.concatenate([weights * (1 + imbalance), weights * (1 - imbalance)])
        return list(zip(offsets, weights / weights.sum(), strict=True))


def _gamma_nodes(variance: float) -> list[tuple[float, float]]:
    """Return the Gauss quadrature, as (node, weight), for a gamma distribution with mean 1.

    The nodes are the eigenvalues of the Jacobi matrix of the generalised Laguerre polynomials.
    """
    order = np.arange(RATE_NODES)
    beside = np.sqrt(order[1:] * variance * (1 + (order[1:] - 1) * variance))
    nodes, vectors = eigh_tridiagonal(1 + 2 * order * variance, beside)
    return list(zip(nodes, vectors[0] ** 2, strict=True))
