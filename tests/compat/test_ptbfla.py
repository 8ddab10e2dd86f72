"""The blocking API's calls, with a thread for each node."""

import sys
import threading

import pytest

import asyncfl
from asyncfl.ptbfla import PtbFla
from compat.programs import WAIT, client, in_threads, server
from support.averaging import sequential_clique, sequential_star


@pytest.mark.parametrize(("module", "modules"), [("ptbfla", ["sys", "time"]), ("mptfla", ["asyncio", "sys", "time"])])
def test_the_star_import_brings_the_modules_that_programs_rely_on(module, modules):
    scope = {}
    exec(f"from asyncfl.{module} import *", scope)
    assert scope.keys() - {"__builtins__"} == {"PtbFla", "service_get", "service_post", *modules}
    assert all(scope[name] is sys.modules[name] for name in modules)


def test_both_algorithms_give_what_a_sequential_loop_gives():
    def program(id):
        ptb = PtbFla(3, id, 2)
        assert (ptb.noNodes, ptb.nodeId, ptb.flSrvId) == (3, id, 2)
        return (
            ptb.fl_centralized(server, client, id + 1, None),
            ptb.fl_centralized(server, client, localData=id + 1, privateData=None, noIterations=5),
            ptb.fl_centralised(sfun=server, cfun=client, ldata=id + 1, pdata=None, noIters=5),
            ptb.fl_decentralized(server, client, id + 1, None, 4),
            ptb.fl_decentralised(server, client, id + 1, pdata=None, noIters=4),
        )

    star, clique = sequential_star([1, 2, 3], 5, server_id=2), sequential_clique([1, 2, 3], 4)
    expected = zip(sequential_star([1, 2, 3], 1, server_id=2), star, star, clique, clique, strict=True)
    assert in_threads(program, 3) == list(expected)


def test_callbacks_run_on_the_callers_thread_with_its_own_private_data():
    def program(id):
        private, seen = object(), set()

        def cfun(localData, privateData, msg):
            seen.add((threading.current_thread(), privateData))
            return (id, {id: msg})

        def sfun(privateData, msgs):
            seen.add((threading.current_thread(), privateData))
            assert type(msgs) is list
            return msgs

        result = PtbFla(3, id).fl_decentralized(sfun, cfun, id * 10, private)
        assert seen == {(threading.current_thread(), private)}
        return result

    assert in_threads(program, 3)[1] == [(0, {0: 10}), (2, {2: 10})]


def test_a_star_needs_only_the_callback_of_each_nodes_role():
    def program(id):
        return PtbFla(2, id).fl_centralized(None if id else server, client if id else None, id + 1, None)

    assert in_threads(program, 2) == [1.5, 1.5]


def test_swaps_return_the_peers_data_in_the_order_asked_for():
    def program(id):
        ptb = PtbFla(3, id)
        pair = ptb.get1Meas(None, None) if id == 2 else ptb.get1Meas(1 - id, [0, ""][id])  # false is not None
        several = ptb.getMeas([2, 1] if id == 0 else [0], f"from {id}")
        return pair, several, ptb.getMeas([7], None), ptb.getMeas([], "unused")

    assert in_threads(program, 3) == [
        ("", ["from 2", "from 1"], None, []),
        (0, ["from 0"], None, []),
        (None, ["from 0"], None, []),
    ]


def test_peers_may_be_many_slots_apart():
    ahead = threading.Event()

    def program(id):
        ptb = PtbFla(3, id)
        if id == 1:
            assert ahead.wait(WAIT)
        for slot in range(200):
            assert ptb.get1Meas(2 - id, None if id == 1 else slot) == (None if id == 1 else slot)
        ahead.set()
        return ptb.getMeas([0, 2] if id == 1 else [1], id)

    assert in_threads(program, 3) == [[1], [0, 2], [1]]


def test_a_peer_that_skips_the_slot_answers_while_its_program_is_busy_elsewhere():
    skipped, failed = threading.Event(), threading.Event()

    def program(id):
        ptb = PtbFla(2, id)
        if id == 1:
            ptb.get1Meas(0, None)
            skipped.set()
            return failed.wait(WAIT)
        assert skipped.wait(WAIT)
        with pytest.raises(asyncfl.PeerError, match=r"node 0 waits for node 1 .* without listing node 0"):
            ptb.get1Meas(1, "data")
        return failed.set()

    assert in_threads(program, 2)[1]


def test_a_peer_that_ended_without_ever_connecting_is_named_without_a_timeout(monkeypatch):
    monkeypatch.setenv("ASYNCFL_PEER_TIMEOUT", "1000")
    ended = threading.Event()

    def program(id):
        ptb = PtbFla(3, id)
        if id == 2:
            del ptb
            ended.set()
        elif id == 1:
            assert ended.wait(WAIT)
            with pytest.raises(asyncfl.PeerError, match=r"node 1 waits for node 2 .* node 2 has ended"):
                ptb.get1Meas(2, "data")

    in_threads(program, 3)


def test_a_callbacks_exception_reaches_its_caller_as_it_is_and_its_peers_without_its_text():
    mistake = KeyError("private")

    def cfun(localData, privateData, msg):
        raise mistake

    def program(id):
        ptb = PtbFla(2, id)
        try:
            ptb.fl_centralized(server, cfun, 1, None)
        except Exception as error:
            with pytest.raises(asyncfl.UsageError, match="has shut down after an error"):
                ptb.get1Meas(1 - id, 1)
            raise error

    at_server, at_client = in_threads(program, 2, errors=True)
    assert at_client is mistake
    assert isinstance(at_server, asyncfl.PeerError)
    assert "node 1 failed in round 1: its client callback raised KeyError" in str(at_server)
    assert "private" not in str(at_server)


def test_exiting_from_a_callback_ends_the_peers_too():
    def program(id):
        return PtbFla(2, id).fl_centralized(server, lambda *_: sys.exit(3), 1, None)

    at_server, at_client = in_threads(program, 2, errors=True)
    assert at_client.code == 3
    assert "node 1 was interrupted" in str(at_server)


def test_a_refused_call_takes_no_slot():
    def program(id):
        ptb = PtbFla(2, id)
        if id == 0:
            for peer, words in ((2, "unknown id 2"), (0, "other nodes"), ("1", "unknown id '1'")):
                with pytest.raises(asyncfl.UsageError, match=words):
                    ptb.get1Meas(peer, "data")
        return ptb.get1Meas(1 - id, id)

    assert in_threads(program, 2) == [1, 0]


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"localData": 1, "ldata": 1}, TypeError, "both 'localData' and 'ldata'"),
        ({"ldata": 1, "rounds": 2}, TypeError, "unexpected keyword argument 'rounds'"),
        ({}, TypeError, "missing the argument 'localData'"),
        ({"ldata": 1, "noIters": "3"}, asyncfl.UsageError, "noIterations must be a whole number"),
    ],
)
def test_wrong_arguments_are_named(keywords, error, words):
    with pytest.raises(error, match=words):
        PtbFla(1, 0).fl_centralized(server, client, **keywords)


def test_a_call_from_inside_a_callback_is_refused():
    ptb = PtbFla(1, 0)
    with pytest.raises(asyncfl.UsageError, match="already in a call"):
        ptb.fl_centralized(lambda *_: ptb.getMeas([], 1), client, 1, None)
