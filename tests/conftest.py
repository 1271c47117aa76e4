import pytest
import qiskit_ibm_runtime
from qiskit_ibm_runtime.accounts import AccountNotFoundError

from qiskit_nonmarkov import IdleNoiseSimulator, NonMarkovianCharacterization
from qiskit_nonmarkov.cli.main import main
from qiskit_nonmarkov.report import figures
from tests.support import sharing
from tests.support.helpers import RICH_DEVICE, run


@pytest.fixture(scope="session", autouse=True)
def shared_folder(tmp_path_factory, worker_id):
    """The folders of xdist's processes have one parent, which is new for each test run."""
    if worker_id != "master":
        sharing.folder = tmp_path_factory.getbasetemp().parent


@pytest.fixture(scope="session")
def characterization():
    """One full run with figures. Tests must not change it."""
    backend = IdleNoiseSimulator(3, seed=2, **RICH_DEVICE)
    return run(NonMarkovianCharacterization([0, 1, 2]), backend, 2000, plot=True)


@pytest.fixture
def without_rendering(monkeypatch):
    """Rendering takes most of a page's time. The main job and the report's tests do render."""
    monkeypatch.setattr(figures, "plot_to_svg_bytes", lambda _: b"<svg></svg>")


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path, without_rendering):
    """Calls the command line in an empty folder and with no account, and returns what it says."""

    def no_account(**_):
        raise AccountNotFoundError("Unable to find account.")

    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", no_account)
    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        found, output = main([str(argument) for argument in arguments]), capsys.readouterr()
        assert found == status, output.err
        return output.err if status else output.out

    return call
