"""Run the command line as ``python -m qiskit_nonmarkov``."""

import sys

from qiskit_nonmarkov.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
