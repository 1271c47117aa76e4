"""Data flows one way: each package imports only from those before it."""

import ast
from pathlib import Path

import pytest

import qiskit_nonmarkov

SOURCE = Path(qiskit_nonmarkov.__file__).parent
FORBIDDEN_LIBRARIES = {
    "physics": ("qiskit", "pandas"),
    "data": ("qiskit",),
    "inference": ("qiskit", "matplotlib"),
}
ALLOWED = {
    "physics": set(),
    "data": {"physics"},
    "simulator": set(),
    "service": {"analysis"},
    "inference": {"physics", "data"},
    "plotting": {"physics", "data", "inference"},
    "analysis": {"data", "inference", "plotting"},
    "experiments": {"physics", "data", "inference", "analysis"},
    "prediction": {"physics", "analysis", "experiments"},
    "report": {"physics", "data", "inference", "plotting", "analysis", "service"},
}


@pytest.mark.parametrize("package", ALLOWED)
def test_imports(package):
    modules = set()
    for file in (SOURCE / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                modules |= {prefix + alias.name for alias in node.names}
    own = {name for name in modules if name.startswith("qiskit_nonmarkov.")}
    assert {name.split(".")[1] for name in own} <= ALLOWED[package] | {
        package,
        "errors",
        "fits",
        "listing",
    }
    assert not [
        name for name in modules - own if name.startswith(FORBIDDEN_LIBRARIES.get(package, ()))
    ]


def test_every_public_name_is_documented():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in qiskit_nonmarkov.__all__:
        assert getattr(qiskit_nonmarkov, name).__doc__
        assert f":: {name}\n" in manual
