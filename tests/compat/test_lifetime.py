"""How a PtbFla starts and ends, and how one follows another."""

import gc
import signal
import socket
import threading

import pytest

import asyncfl
from asyncfl.ptbfla import PtbFla
from compat.programs import WAIT, client, in_threads, is_free, process, server
from support.commands import wait_for, write_app


def total(ptb, value):
    return value + sum(ptb.getMeas([peer for peer in range(ptb.noNodes) if peer != ptb.nodeId], value))


def test_it_returns_once_all_listen_on_their_ports(base_port):
    all_looked = threading.Barrier(4)

    def program(id):
        ptb = PtbFla(4, id)
        for peer in range(4):
            socket.create_connection(("127.0.0.1", base_port + peer)).close()
        all_looked.wait(WAIT)
        return ptb.nodeId

    assert in_threads(program, 4) == [0, 1, 2, 3]


def test_del_frees_the_port_and_the_threads_without_the_garbage_collector(base_port):
    before = set(threading.enumerate())

    def program(id):
        ptb = PtbFla(2, id)
        ptb.fl_decentralized(server, client, id, None)
        try:  # noqa: SIM105 (pytest.raises would keep the traceback)
            ptb.get1Meas(5, 1)
        except asyncfl.UsageError:
            pass
        del ptb
        return is_free(base_port + id)

    gc.disable()
    try:
        assert in_threads(program, 2) == [True, True]
    finally:
        gc.enable()
    wait_for(lambda: set(threading.enumerate()) <= before)


def test_federations_of_different_sizes_follow_each_other_without_mixing():
    sizes = [4, 2, 1, 4, 4, 3, 2, 4]

    def program(id):
        totals = []
        for turn, size in enumerate(sizes):
            if id < size:
                ptb = PtbFla(size, id)
                totals.append(total(ptb, turn))
                del ptb
        return totals

    assert in_threads(program, 4) == [[turn * size for turn, size in enumerate(sizes) if id < size] for id in range(4)]


def test_a_fast_node_goes_on_alone_while_slower_peers_finish():
    alone = threading.Event()

    def program(id):
        ptb = PtbFla(3, id)
        first = total(ptb, 1)
        if id == 2:
            ptb.get1Meas(0, None)
            del ptb
            ptb = PtbFla(1, 0)  # while the first node 0 still has its port
            second = ptb.fl_centralized(lambda privateData, msgs: (privateData, msgs), client, 0, "alone")
            alone.set()
        else:
            assert alone.wait(WAIT)
            second = ptb.get1Meas(1 - id, id)
        del ptb
        return first, second, total(PtbFla(3, id), 2)

    assert in_threads(program, 3) == [(3, 1, 6), (3, 0, 6), (3, ("alone", []), 6)]


def test_del_does_not_wait_for_ever_on_a_peer_in_a_long_callback(monkeypatch):
    monkeypatch.setattr("asyncfl.ptbfla._CLOSE_PATIENCE", 0.01)
    moved_on = threading.Event()

    def program(id):
        def sfun(privateData, msgs):
            assert id == 0 or moved_on.wait(WAIT)
            return msgs[0]

        ptb = PtbFla(2, id)
        first = ptb.fl_decentralized(sfun, client, id, None)
        del ptb
        moved_on.set()
        return first, total(PtbFla(2, id), 1)

    assert in_threads(program, 2) == [(0.5, 2), (0.5, 2)]


def test_nodes_may_trade_ids_from_one_federation_to_the_next():
    def program(id):
        results = []
        for turn in range(3):
            ptb = PtbFla(3, (id + turn) % 3)
            results.append(total(ptb, turn))
            del ptb
        return results

    assert in_threads(program, 3) == [[0, 3, 6]] * 3


def test_a_new_one_takes_the_place_of_one_that_was_not_deleted():
    def program(id):
        first = PtbFla(2, id)
        second = PtbFla(2, id)
        with pytest.raises(asyncfl.UsageError, match="has shut down"):
            total(first, 1)
        return total(second, 1)

    assert in_threads(program, 2) == [2, 2]


@pytest.mark.parametrize("id", [0, 1])
def test_a_port_in_use_is_named_at_once(base_port, id):
    with (
        socket.create_server(("127.0.0.1", base_port + id)),
        pytest.raises(asyncfl.TransportError, match=f"127.0.0.1:{base_port + id}.*ASYNCFL_BASE_PORT"),
    ):
        PtbFla(2, id)


def test_a_node_that_never_starts_is_named(monkeypatch):
    monkeypatch.setenv("ASYNCFL_START_TIMEOUT", "0.2")
    with pytest.raises(asyncfl.PeerError, match="node 1 did not connect"):
        PtbFla(2, 0)


def test_a_long_wait_to_start_says_who_is_missing(monkeypatch, caplog):
    monkeypatch.setattr("asyncfl._compat.joining.NOTICE_AFTER", 0.001)

    def program(id):
        if id == 0:
            wait_for(lambda: "node 1 waits for node 0 to start (127.0.0.1:" in caplog.text)
        elif id == 2:
            wait_for(lambda: "node 0 waits for node 2 to start" in caplog.text)
        return total(PtbFla(3, id), 1)

    assert in_threads(program, 3) == [3, 3, 3]


def test_nodes_that_disagree_on_the_server_all_say_so():
    for error in in_threads(lambda id: PtbFla(3, id, id // 2), 3, errors=True):
        assert "disagree on flSrvId: node 0 has 0, node 2 has 1" in str(error)


@pytest.mark.parametrize(
    ("ending", "code", "fate"),
    [
        ("input()", 0, "has already finished"),
        ("input(); raise OSError('private')", 1, "failed after call 1: its main raised OSError$"),
        ("input(); os.kill(os.getpid(), signal.SIGKILL)", -signal.SIGKILL, "has ended: nothing listens"),
        ("os.fork() or sys.exit(); os.wait(); input()", 0, "has already finished"),
    ],
)
def test_peers_learn_how_a_process_ended_without_del(tmp_path, monkeypatch, ending, code, fate):
    monkeypatch.setenv("ASYNCFL_PEER_TIMEOUT", "1000")
    source = f"import os, signal\nfrom asyncfl.ptbfla import *\nptb = PtbFla(2, 1)\nptb.get1Meas(0, 'one')\n{ending}"
    with process(write_app(tmp_path, source)) as peer:
        ptb = PtbFla(2, 0)
        assert ptb.get1Meas(1, "zero") == "one"
        _, errors = peer.communicate("\n", timeout=WAIT)
        assert peer.returncode == code, errors
        assert code == 1 or not errors
        with pytest.raises(asyncfl.PeerError, match=f"node 1 {fate}"):
            ptb.get1Meas(1, "again")


def test_ctrl_c_ends_a_waiting_program_and_tells_its_peers(tmp_path):
    source = """
        import signal
        from asyncfl.ptbfla import *
        signal.signal(signal.SIGINT, signal.default_int_handler)
        ptb = PtbFla(2, 1)
        print("up")
        ptb.get1Meas(0, 1)
    """
    with process(write_app(tmp_path, source)) as peer:
        ptb = PtbFla(2, 0)
        assert peer.stdout.readline() == "up\n"
        peer.send_signal(signal.SIGINT)
        assert peer.communicate(timeout=WAIT)[1].endswith("KeyboardInterrupt\n")
        with pytest.raises(asyncfl.PeerError, match="node 1 was interrupted"):
            for _ in range(2):  # it may have sent its part of the first slot
                ptb.get1Meas(1, 0)
