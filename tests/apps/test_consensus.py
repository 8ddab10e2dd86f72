import pytest

from support.commands import APPS, cli_json


def test_a_clique_agrees_at_once_and_a_ring_by_degrees():
    results = cli_json("run", APPS / "consensus.py", "--nodes", 8, "--transport", "memory", "--set", "rounds=10")
    values = list(range(8))
    for _ in range(10):
        values = [(values[id - 1] + values[id] + values[(id + 1) % 8]) / 3 for id in range(8)]
    assert [result["ring"] for result in results] == pytest.approx(values)
    assert [result["clique"] for result in results] == [3.5] * 8
