"""Settings for the tests and for the examples in docstrings."""

import gc
import ipaddress
import socket

import pytest
from hypothesis import settings

# With Qiskit loaded, each collection walks millions of objects, and by default there are many.
gc.set_threshold(100_000)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """Fail a test that looks up any host but this machine, before anything is sent."""
    lookup = socket.getaddrinfo

    def local_only(host, *arguments, **options):
        try:
            is_local = host in (None, "localhost") or ipaddress.ip_address(host).is_loopback
        except ValueError:
            is_local = False
        if not is_local:
            pytest.fail(f"A test tried to reach {host}.")
        return lookup(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", local_only)
