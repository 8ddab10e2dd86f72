import codecs
import os

import pytest

import asyncfl
from asyncfl.launch.settings import gather

CLEAN = 'id = 1\nnodes = 3\nserver-id = 2\nstate = "saved"\n\n[peers]\n2 = "[::1]:9000"\n\n[options]\nname = "café"\n'


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("ASYNCFL_")]:
        monkeypatch.delenv(name)


def read(tmp_path, data, **flags):
    (tmp_path / "node.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    settings, options = gather(flags, tmp_path / "node.toml")
    return asyncfl.Config(**settings), options


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
    ],
    ids=["clean", "byte-order mark", "windows line ends", "utf-16"],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, data):
    config, options = read(tmp_path, data)
    assert (config.id, config.server_id, config.peers, options) == (1, 2, {2: ("::1", 9000)}, {"name": "café"})
    assert config.state == tmp_path / "saved"


def test_a_flag_wins_over_a_variable_and_that_over_the_file(tmp_path, monkeypatch):
    variables = {
        "ID": "0",
        "SERVER_ID": "1",
        "PEERS": "0=localhost:1, 1=localhost:2",
        "OPTIONS": "a=1,2,b=3",
        "SEED": "",
    }
    for name, value in variables.items():
        monkeypatch.setenv(f"ASYNCFL_{name}", value)
    config, options = read(tmp_path, CLEAN, id=2, seed=None, peers=["1=localhost:3"], options=["b=x=y"])
    assert (config.id, config.server_id, config.nodes) == (2, 1, 3)
    assert {peer: address.port for peer, address in config.peers.items()} == {0: 1, 1: 3, 2: 9000}
    assert options == {"name": "café", "a": "1,2", "b": "x=y"}


def test_insecure_as_a_flag_overrides_credentials_in_a_file(tmp_path):
    config, _ = read(tmp_path, 'credentials = "certs"\n' + CLEAN, insecure=True)
    assert config.insecure and config.credentials is None


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ("nodse = 3", "unknown setting 'nodse' in .*node.toml; did you mean 'nodes'"),
        ("id = \n", "not valid TOML.*line 1"),
        (CLEAN.encode("latin-1"), "not UTF-8 at line 10"),
        ('id = "one"\nnodes = 2', "setting 'id': input should be a valid integer"),
        ('id = 0\nnodes = 2\nlisten = "9000"', "'9000' is not HOST:PORT"),
        ('id = 0\nnodes = 2\nlisten = "::1:9000"', r"write IPv6 as \[::1\]:9000"),
        ('id = 0\nnodes = 2\npeers = ["5=localhost:1"]', "peer 5 is out of range"),
        ('id = 0\nnodes = 2\npeers = ["1=localhost:1", "1=localhost:2"]', "two nodes have id 1"),
    ],
    ids=lambda value: "",
)
def test_a_mistake_in_a_file_is_named(tmp_path, data, complaint):
    with pytest.raises(asyncfl.UsageError, match=complaint):
        read(tmp_path, data)


def test_a_misspelt_variable_gets_a_warning(monkeypatch, capsys):
    monkeypatch.setenv("ASYNCFL_SEEED", "1")
    monkeypatch.setenv("ASYNCFL_SERVICE_HOST", "set by Kubernetes")
    assert gather({}) == ({}, {})
    assert capsys.readouterr().err == "warning: ASYNCFL_SEEED is no setting; did you mean 'seed'?\n"
