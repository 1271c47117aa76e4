"""Transpile a logical circuit to the routing, layout and pulses that noise will harm least.

In go a logical circuit and a `MeasuredDevice`. Out comes a scheduled circuit with its predicted
error in its metadata. Qiskit routes the circuit with several seeds, a quick cost finds the best
places on the chip for each routing, and the few finalists get their dynamical decoupling and are
scored in full. An *embedding* maps each qubit of a routed circuit to a *place*, a qubit of the
chip, so that every two-qubit gate falls on an edge.

- `noise_aware`: the public function. Start here.
- `manager`: the stages of the pass manager, and one layout for a list of circuits.
- `placement`: the passes that choose among the candidates and pad the winner.
- `routed`, `routings`: a circuit with its layout, and the routings of further seeds.
- `embeddings`, `beam_search`: the quick cost of an embedding, and the search for the cheapest.
"""
