"""What IBM's service gets and answers. A new runtime calls the executor, an old one the sampler."""

import json
from datetime import UTC, datetime
from importlib import import_module

from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.execution_span import ExecutionSpans, SliceSpan


class Executor:
    def __init__(self, text):
        converters = import_module("qiskit_ibm_runtime.quantum_program.params_converters")
        converter = converters.QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"]
        self.sent = converter.model.model_validate_json(text)
        program, options = converter.decoder(self.sent)
        self.circuits, self.shots = [item.circuit for item in program.items], program.shots
        self.rep_delay = options.execution.rep_delay
        self.metadata = program.passthrough_data["post_processor"]["circuits_metadata"]

    def answer(self, bits, chunks):
        models = import_module("ibm_quantum_schemas.executor.version_2_0.models")
        tensors = map(models.CompressedTensorModel.from_numpy, bits)
        whole = {"size": 1, "permutation": [0], "element_range": [0, 1, 1]}
        times = dict.fromkeys(("start", "stop"), "2026-01-01T00:00:00Z")
        timing = [times | {"parts": [whole | {"idx_item": int(k)} for k in own]} for own in chunks]
        return models.QuantumProgramResultModel(
            data=[{"results": {"c": tensor}, "metadata": {}} for tensor in tensors],
            metadata={"chunk_timing": timing},
            passthrough_data=self.sent.quantum_program.passthrough_data,
            semantic_role=self.sent.quantum_program.semantic_role,
        ).model_dump_json()


class Sampler:
    def __init__(self, text):
        sent = json.loads(text, cls=RuntimeDecoder)
        self.circuits, self.shots = [pub[0] for pub in sent["pubs"]], sent["pubs"][0][2]
        self.rep_delay = sent["options"].get("execution", {}).get("rep_delay")
        self.metadata = [circuit.metadata for circuit in self.circuits]

    def answer(self, bits, chunks):
        results = [
            SamplerPubResult(
                DataBin(c=BitArray.from_bool_array(own, order="little")),
                {"circuit_metadata": circuit.metadata},
            )
            for own, circuit in zip(bits, self.circuits, strict=True)
        ]
        whole, time = ((self.shots,), slice(0, self.shots)), datetime(2026, 1, 1, tzinfo=UTC)
        spans = [SliceSpan(time, time, dict.fromkeys(own.tolist(), whole)) for own in chunks]
        metadata = {"execution": {"execution_spans": ExecutionSpans(spans)}, "version": 2}
        return json.dumps(PrimitiveResult(results, metadata), cls=RuntimeEncoder)


RECEIVERS = {"executor": Executor, "sampler": Sampler}
