"""Data flows one way: each package imports only from those before it."""

import ast
import re
from pathlib import Path

import pytest

import qiskit_nonmarkov
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS

SOURCE = Path(qiskit_nonmarkov.__file__).parent
FORBIDDEN_LIBRARIES = {
    "physics": ("qiskit", "matplotlib", "lmfit"),
    "noise": ("qiskit", "matplotlib", "lmfit"),
    "readers": ("qiskit",),
    "inference": ("qiskit", "matplotlib"),
}
ARCHITECTURE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
# The manual's first table has each package in its first column, and what it imports in the third.
ALLOWED = {
    cells[1].strip(" `"): set(re.findall(r"`(\w+)`", cells[3]))
    for cells in (line.split("|") for line in ARCHITECTURE.partition("\n| Module")[0].splitlines())
    if cells[1:] and cells[1].startswith(" `")
}
SHARED = {"__version__", *(file.stem for file in SOURCE.glob("*.py"))}


def test_the_manual_lists_every_package():
    assert ALLOWED.keys() == {file.parent.name for file in SOURCE.glob("*/__init__.py")}


@pytest.mark.parametrize("package", ALLOWED)
def test_imports(package):
    modules = set()
    for file in (SOURCE / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                modules |= {prefix + alias.name for alias in node.names}
    own = {name for name in modules if name.startswith("qiskit_nonmarkov.")}
    assert {name.split(".")[1] for name in own} - SHARED - {package} == ALLOWED[package]
    assert not [
        name for name in modules - own if name.startswith(FORBIDDEN_LIBRARIES.get(package, ()))
    ]


def test_every_public_name_is_documented():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in qiskit_nonmarkov.__all__:
        assert getattr(qiskit_nonmarkov, name).__doc__
        assert f":: {name}\n" in manual


# What each of the four jobs may not import.
BEYOND = {
    "model": ("search", "witnesses", "decide", "results"),
    "search": ("decide", "results"),
    "decide": ("results",),
}


@pytest.mark.parametrize("job", BEYOND)
def test_the_jobs_of_the_inference_import_one_way(job):
    later = "|".join(BEYOND[job])
    for file in (SOURCE / "inference" / job).glob("*.py"):
        assert not re.search(rf"inference\.({later})\b", file.read_text(encoding="utf-8")), file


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
    assert naming == {"results/released_names.py", "runs/released.py", "reasons.py"}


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
