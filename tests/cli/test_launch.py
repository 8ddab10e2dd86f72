import random
import re
import signal

import pytest

import asyncfl
from asyncfl.launch.scripts import choose_ids
from compat.programs import free_ports
from support.averaging import sequential_clique, sequential_star
from support.commands import APPS, cli, finish, is_running, started, wait_for, write_app

ECHO = "import sys; print(sys.argv[1:])"


@pytest.fixture
def ports():
    with free_ports() as base:
        yield {"ASYNCFL_BASE_PORT": str(base)}


def lines(done):
    assert done.returncode == 0, done.stderr
    return sorted(done.stdout.splitlines())


def printed(done, name):
    return [float(match[1]) for line in lines(done) if (match := re.search(f"{name}: (.*)", line))]


def test_each_process_gets_the_size_its_id_and_the_arguments(tmp_path):
    script = write_app(tmp_path, ECHO, "my program.py")
    done = cli("launch", script, 2, "id", "id", "-0.5", "--no_terminal", "--rate=3", "a b", "-xy", "--", "--silent")
    rest = ["id", "-0.5", "--rate=3", "a b", "-xy", "--silent"]
    assert lines(done) == [f"[node {id}] {['2', str(id), *rest]}" for id in range(2)]


def test_a_range_starts_only_those_nodes(tmp_path):
    done = cli("launch", write_app(tmp_path, ECHO), 9, "5-7")
    assert lines(done) == [f"[node {id}] ['9', '{id}']" for id in (5, 6, 7)]


def test_one_id_is_a_range_too():
    assert choose_ids(3, "2") == choose_ids(3, "2-2") == range(2, 3)


@pytest.mark.parametrize(("size", "which"), [(0, "id"), (3, "1-3"), (3, "2-1"), (3, "all"), (3, "1-"), (3, "0,1")])
def test_wrong_ids_are_refused(size, which):
    with pytest.raises(asyncfl.UsageError, match=which if size else "at least 1"):
        choose_ids(size, which)


def test_a_missing_script_is_wrong_usage(tmp_path):
    done = cli("launch", tmp_path / "absent.py", 2, "id")
    assert done.returncode == 2
    assert "absent.py does not exist" in done.stderr


def test_silent_hides_output_but_not_errors(tmp_path):
    script = write_app(tmp_path, "import sys; print('chatter'); print('trouble', file=sys.stderr)")
    done = cli("launch", "--silent", "--no_terminal", script, 1, "id")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "[node 0] trouble\n")


def test_waiting_for_input_neither_hangs_nor_fails(tmp_path):
    script = write_app(tmp_path, "import sys; input(); input('again'); sys.stdin.read(); print(', done', end='')")
    assert lines(cli("launch", script, 1, "id")) == ["[node 0] again, done"]


def test_no_output_is_lost(tmp_path):
    script = write_app(tmp_path, "import sys; sys.stdout.buffer.write(b'\\xff\\n' * 10_000)")
    assert lines(cli("launch", script, 1, "id", env={"PYTHONIOENCODING": "utf-8"})) == ["[node 0] \ufffd"] * 10_000


def test_a_failure_fails_the_launch_and_stops_the_other_nodes(tmp_path):
    script = write_app(tmp_path, "import signal, sys; 1 / 0 if sys.argv[2] == '2' else signal.pause()")
    done = cli("launch", script, 3, "id")
    assert done.returncode == 1
    assert "[node 2] ZeroDivisionError" in done.stderr
    assert done.stderr.endswith("error: node 2 failed: its process exited with code 1. Stopped nodes 0 and 1\n")


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)])
def test_no_process_outlives_the_launcher(tmp_path, sent, code):
    source = "import os, signal; signal.signal(signal.SIGTERM, signal.SIG_IGN); print(os.getpid()); signal.pause()"
    with started("launch", write_app(tmp_path, source), 2, "id") as launcher:
        pids = [int(launcher.stdout.readline().split()[-1]) for _ in range(2)]
        launcher.send_signal(sent)
        assert finish(launcher).returncode == code
    wait_for(lambda: not any(map(is_running, pids)))


def test_the_averaging_example(ports):
    done = cli("launch", APPS / "ptbfla/average.py", 3, "id", 1, env=ports)
    assert printed(done, "star") == sequential_star([1, 2, 3], 10, server_id=1)
    assert printed(done, "clique") == sequential_clique([1, 2, 3], 3)


def test_two_launches_make_one_federation(ports):
    script = APPS / "ptbfla/average_async.py"
    with started("launch", script, 3, "1-2", "localhost", env=ports) as others:
        first = cli("launch", script, 3, "0-0", "localhost", env=ports)
        assert printed(first, "clique") + printed(finish(others), "clique") == sequential_clique([1, 2, 3], 3)


def test_pairs_swap_over_25_slots(ports):
    offsets = [float(id) for id in range(5)]
    for slot in range(25):
        draw = random.Random(slot)
        order = sorted(range(5), key=lambda _: draw.random())
        for a, b in (order[:2], order[2:4]):
            offsets[a] = offsets[b] = (offsets[a] + offsets[b]) / 2
    assert printed(cli("launch", APPS / "ptbfla/clocks.py", 5, "id", 25, env=ports), "offset") == offsets
