import os

import pytest

from asyncfl._compat.member import Member
from compat.programs import free_ports


@pytest.fixture(autouse=True)
def base_port(monkeypatch):
    """Each test is a fresh process as far as PtbFla can tell, with ports of its own."""
    for name in [name for name in os.environ if name.startswith("ASYNCFL_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(Member, "_any_joined", False)
    with free_ports() as base:
        monkeypatch.setenv("ASYNCFL_BASE_PORT", str(base))
        yield base
        for member in list(Member._living):
            member.close(None)
