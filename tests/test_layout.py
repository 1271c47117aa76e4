"""Imports run one way, as docs/architecture.md says, and knowledge stays where it belongs."""

import ast
import re
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import qiskit_nonmarkov
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS

SOURCE = Path(qiskit_nonmarkov.__file__).parent
MODULES = {
    file.relative_to(SOURCE.parent).with_suffix("").parts: file for file in SOURCE.rglob("*.py")
}
# `DeviceNoise.from_runs` is released, and must open stores.
EXCEPTION = ("noise", "device_noise"), ("store", "sources")
FORBIDDEN_LIBRARIES = {
    "physics": ("qiskit", "matplotlib", "lmfit"),
    "results": ("qiskit", "matplotlib", "lmfit"),
    "noise": ("qiskit", "matplotlib", "lmfit"),
    "data": ("qiskit",),
    "readers": ("qiskit",),
    "inference": ("qiskit", "matplotlib"),
}
ARCHITECTURE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")


def listed_under(heading):
    """The names in the first column of the table in that section of the manual, from the top."""
    section = ARCHITECTURE.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)


def imported_by(file):
    """Every dotted name that a file imports, also within a function or only for its types."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (tuple((prefix + alias.name).split(".")) for alias in node.names)


def own_imports():
    """Each pair of modules of which the first imports the second, without the package's name."""
    pairs = set()
    for module, file in MODULES.items():
        for name in imported_by(file):
            if name[0] == SOURCE.name and name[1] != "__version__":
                pairs.add((module[1:], (name if name in MODULES else name[:-1])[1:]))
    return pairs


def between_siblings(pairs):
    """The imports as a graph of the packages or modules in which two modules' paths part."""
    graph = defaultdict(set)
    for importer, imported in pairs:
        depth = next((k for k, (a, b) in enumerate(zip(importer, imported)) if a != b), None)  # noqa: B905
        if depth is not None:
            graph[importer[: depth + 1]].add(imported[: depth + 1])
    return graph


def test_no_modules_or_packages_import_each_other_in_a_cycle():
    TopologicalSorter(between_siblings(own_imports() - {EXCEPTION})).prepare()
    with pytest.raises(CycleError):
        TopologicalSorter(between_siblings(own_imports())).prepare()


@pytest.mark.parametrize(
    ("heading", "parent"),
    [("The packages", ()), ("The inference", ("inference",)), ("Circuits", ("circuits",))],
)
def test_each_package_imports_only_those_that_the_manual_lists_above_it(heading, parent):
    order = [(*parent, name) for name in listed_under(heading)]
    folders = SOURCE.joinpath(*parent).glob("*/__init__.py")
    assert sorted(order) == sorted((*parent, file.parent.name) for file in folders)
    graph = between_siblings(own_imports() - {EXCEPTION})
    for place, package in enumerate(order):
        assert graph[package] <= set(order[:place]), package


@pytest.mark.parametrize("package", FORBIDDEN_LIBRARIES)
def test_the_numerics_do_without_the_heavy_libraries(package):
    files = (SOURCE / package).rglob("*.py")
    libraries = {name[0] for file in files for name in imported_by(file)} - {SOURCE.name}
    assert "numpy" in libraries
    assert not [name for name in libraries if name.startswith(FORBIDDEN_LIBRARIES[package])]


def test_the_plugin_loads_under_the_name_that_earlier_releases_registered():
    earlier = import_module("qiskit_nonmarkov.prediction.plugin")
    current = import_module("qiskit_nonmarkov.circuits.decoupling.plugin")
    assert earlier.DecouplingPlugin is current.DecouplingPlugin


def test_every_public_name_is_documented():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in qiskit_nonmarkov.__all__:
        assert getattr(qiskit_nonmarkov, name).__doc__
        assert f"   {name}\n" in manual


def names_in_code(file):
    """The identifiers and the strings of a file, without its docstrings."""
    tree = ast.parse(file.read_text(encoding="utf-8"))
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in set(ast.walk(tree)) - docstrings:
        yield from (value for _, value in ast.iter_fields(node) if isinstance(value, str))


def test_only_the_mechanisms_and_one_table_name_a_mechanism():
    words = {word for m in MECHANISMS.values() for word in (m.name, m.source, *m.labels) if word}
    words |= {type(mechanism).__name__ for mechanism in MECHANISMS.values()}
    # The master equation has a released argument of that name, for any static detuning.
    words -= {"slow_noise"}
    # The table has a constant that is spelled as this result is.
    words -= {"beat_jump"}
    pattern = re.compile("|".join(map(re.escape, words)), re.IGNORECASE)
    naming = {
        file.relative_to(SOURCE).as_posix()
        for file in SOURCE.rglob("*.py")
        if file.parent.name not in ("mechanisms", "simulator")
        and any(map(pattern.search, names_in_code(file)))
    }
    # The reasons are prose, which may mention any.
    assert naming == {"results/released_names.py", "runs/released.py", "results/reasons.py"}


def test_no_code_reads_the_words_of_a_reason_or_a_summary():
    """Words are for showing. They may be absent, but are never compared or searched."""
    functions, properties = (
        {"say", "remedy", "summarize", "summary_of"},
        {"reason", "doubt", "note"},
    )
    searches = {"startswith", "endswith", "find", "index", "split", "partition", "search", "match"}

    def has_words(node):
        return any(
            getattr(part, "id", None) in functions or getattr(part, "attr", None) in properties
            for part in ast.walk(node)
        )

    def reads_words(node):
        if isinstance(node, ast.Compare):
            return has_words(node) and not isinstance(node.ops[0], ast.Is | ast.IsNot)
        is_search = isinstance(node, ast.Call) and getattr(node.func, "attr", None) in searches
        return is_search and has_words(node)

    assert reads_words(ast.parse("'misfit' in row.reason", mode="eval").body)
    assert not [
        f"{file.name}: {ast.unparse(node)}"
        for file in SOURCE.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if reads_words(node)
    ]
