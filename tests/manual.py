"""Executes the code blocks of the README and the manual, page by page. `make docs` runs this."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from qiskit_nonmarkov.physics.mechanisms import MECHANISMS

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# These set up an environment, so they are steps of the CI run itself.
STEPS_OF_CI = {"make demo": "make demo", "make test": "make test", "pip install .": "install-check"}


def blocks(page):
    found = BLOCK.findall(re.sub(r"```\{.*?```", "", page.read_text("utf-8"), flags=re.DOTALL))
    assert {language for language, _ in found} <= {"python", "sh", "text", "json"}
    return [
        (language, code)
        for language, code in found
        if language in ("python", "sh") and not code.startswith("# Needs hardware")
    ]


@pytest.fixture(autouse=True)
def released_mechanisms():
    known = dict(MECHANISMS)
    yield
    MECHANISMS.clear()
    MECHANISMS.update(known)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
            continue
        for words in (shlex.split(line, comments=True) for line in code.splitlines()):
            if words[0] != "qiskit-nonmarkov":
                assert STEPS_OF_CI[" ".join(words)] in (ROOT / ".ci" / "run").read_text("utf-8")
                continue
            assert "--backend" not in words or any(word.startswith("fake_") for word in words)
            subprocess.run([sys.executable, "-m", "qiskit_nonmarkov", *words[1:]], check=True)
