"""The paper's models, checked by SPIN."""

import re
import shutil
import subprocess

import pytest

from support import needs
from support.commands import ROOT

SPIN, CC = needs.program("spin"), needs.program("gcc")

AS_PUBLISHED = ("UNREAD_UPDATE", "NO_ROUND_NUMBER")
STRONGER = ("every_node_terminates", "nothing_unread", "rounds_never_mix")


@pytest.fixture
def spin(tmp_path):
    """`spin(model, *switches)(claim)` is SPIN's complaint, or None. With no claim, it looks for a deadlock."""

    def run(*command):
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    def generate(model, *switches):
        shutil.copytree(ROOT / "specs", tmp_path, dirs_exist_ok=True)
        run(SPIN, *(f"-D{switch}" for switch in switches), "-a", f"{model}.pml")
        return check

    def check(claim=None):
        program = tmp_path / ("claims" if claim else "deadlock")
        if not program.exists():
            run(CC, "-w", *([] if claim else ["-DNOCLAIM", "-DSAFETY"]), "-o", program, "pan.c")
        output = run(program, "-w20", *(["-a", "-N", claim] if claim else []))
        assert "max search depth too small" not in output
        if re.search(r"errors: (\d+)", output)[1] != "0":
            return re.search(r"pan:1: (assertion violated|invalid end state|acceptance cycle)", output)[1]
        assert "Search not completed" not in output
        return None

    return generate


@pytest.mark.parametrize("model", ["centralized", "decentralized"])
def test_the_papers_three_assertions_hold_on_its_own_models(spin, model):
    check = spin(model, *AS_PUBLISHED)
    assert check() is None
    assert check("never_terminated") == "assertion violated"  # so Terminated is reachable
    assert check("always_eventually_terminated") is None


@pytest.mark.parametrize(("model", "rounds"), [("centralized", 3), ("decentralized", 2)])
def test_over_several_rounds_all_nodes_end_with_nothing_unread_or_mixed(spin, model, rounds):
    check = spin(model, f"ROUNDS={rounds}")
    assert {claim: check(claim) for claim in STRONGER} == dict.fromkeys(STRONGER)


def test_the_papers_third_phase_leaves_an_update_unread(spin):
    assert spin("decentralized", "UNREAD_UPDATE")("nothing_unread") == "assertion violated"


def test_without_a_round_number_two_rounds_mix(spin):
    assert spin("decentralized", "NO_ROUND_NUMBER", "ROUNDS=2")("rounds_never_mix") == "assertion violated"


def test_a_star_needs_no_capacity_at_all(spin):
    assert spin("centralized", "ROUNDS=2", "TO_CLIENT=0", "TO_SERVER=0")() is None


@pytest.mark.parametrize(
    ("capacity", "complaint"),
    [("TO_NODE=3", None), ("TO_NODE=2", "invalid end state"), ("BUFFER=1", "invalid end state")],
)
def test_the_least_capacities_of_a_clique(spin, capacity, complaint):
    assert spin("decentralized", capacity)() == complaint
