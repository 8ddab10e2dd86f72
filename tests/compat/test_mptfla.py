"""The asyncio API, with all the nodes in the test's loop."""

import asyncio

import pytest

import asyncfl
from asyncfl._compat.joining import read_book
from asyncfl.config import Address
from asyncfl.mptfla import PtbFla
from compat.programs import client, free_ports, server
from support import needs
from support.averaging import sequential_clique, sequential_star
from support.commands import cli


async def on_all(program, nodes, *arguments, errors=False):
    async def run(id):
        ptb = PtbFla(nodes, id, *arguments)
        await ptb.start()
        return await program(ptb)

    return await asyncio.gather(*map(run, range(nodes)), return_exceptions=errors)


async def swap_ids(ptb):
    return await ptb.getMeas([peer for peer in range(ptb.noNodes) if peer != ptb.nodeId], ptb.nodeId)


async def test_the_algorithms_and_the_swaps_are_awaited():
    async def program(ptb):
        id = ptb.nodeId
        return (
            await ptb.fl_centralized(server, client, id + 1, None, 3),
            await ptb.fl_decentralised(server, client, ldata=id + 1, pdata=None, noIters=2),
            await ptb.get1Meas(2 - id, None if id == 1 else id),
            await swap_ids(ptb),
        )

    columns = sequential_star([1, 2, 3], 3, 1), sequential_clique([1, 2, 3], 2), [2, None, 0], [[1, 2], [0, 2], [0, 1]]
    assert await on_all(program, 3, 1) == list(zip(*columns, strict=True))


async def test_callbacks_run_in_the_callers_task_and_may_be_async():
    async def program(ptb):
        task = asyncio.current_task()

        async def cfun(localData, privateData, msg):
            return asyncio.current_task() is task

        return await ptb.fl_decentralized(lambda _, msgs: [*msgs, asyncio.current_task() is task], cfun, 0, None)

    assert await on_all(program, 2) == [[True, True]] * 2


async def test_one_federation_follows_another():
    assert await on_all(swap_ids, 3) == [[1, 2], [0, 2], [0, 1]]
    assert await on_all(swap_ids, 2) == [[1], [0]]
    assert await on_all(swap_ids, 1) == [[]]


async def test_cancelling_a_call_tells_the_peers():
    entered = asyncio.Event()

    async def cfun(localData, privateData, msg):
        entered.set()
        await asyncio.Future()

    async def program(ptb):
        call = asyncio.create_task(ptb.fl_centralized(server, cfun, 0, None))
        if ptb.nodeId == 1:
            await entered.wait()
            call.cancel()
        return await call

    at_server, at_client = await on_all(program, 2, errors=True)
    assert isinstance(at_client, asyncio.CancelledError)
    assert "node 1 was interrupted" in str(at_server)


@pytest.mark.parametrize("id", [0, 1])
async def test_a_start_that_was_given_up_can_be_made_again(id):
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(PtbFla(2, id).start(), 0.05)
    assert await on_all(swap_ids, 2) == [[1], [0]]


async def test_start_comes_first_and_once():
    ptb = PtbFla(1, 0)
    with pytest.raises(asyncfl.UsageError, match=r"await ptb.start\(\)"):
        await ptb.getMeas([], 1)
    await ptb.start()
    with pytest.raises(asyncfl.UsageError, match="only once"):
        await ptb.start()


async def test_nodes_learn_each_others_addresses_from_node_0(monkeypatch):
    """Node 0 is on another host than the rest, and node 2 on a port that nobody could work out."""
    nodes = [PtbFla(3, id, masterIpAdr="127.0.0.2") for id in range(3)]
    starts = [asyncio.create_task(ptb.start()) for ptb in nodes[:2]]
    await asyncio.sleep(0)  # they read their settings
    with free_ports(1) as port:
        monkeypatch.setenv("ASYNCFL_LISTEN", f"127.0.0.1:{port}")
        await asyncio.gather(*starts, nodes[2].start())
        assert await asyncio.gather(*map(swap_ids, nodes)) == [[1, 2], [0, 2], [0, 1]]


def test_a_node_that_node_0_sees_on_loopback_is_at_node_0s_host():
    book = read_book({1: "127.0.0.1:7001", 2: "192.0.2.7:7002"}, Address("192.0.2.1", 7000))
    assert book == {0: ("192.0.2.1", 7000), 1: ("192.0.2.1", 7001), 2: ("192.0.2.7", 7002)}


async def test_credentials_come_from_a_variable_and_keep_out_a_node_without_them(tmp_path, monkeypatch):
    needs.module("cryptography")
    assert cli("certs", tmp_path / "certs", "--nodes", 3).returncode == 0
    monkeypatch.setenv("ASYNCFL_CREDENTIALS", str(tmp_path / "certs"))
    assert await on_all(swap_ids, 3) == [[1, 2], [0, 2], [0, 1]]

    master = asyncio.create_task(PtbFla(2, 0).start())
    await asyncio.sleep(0)
    monkeypatch.delenv("ASYNCFL_CREDENTIALS")
    with pytest.raises(asyncfl.PeerError, match="TLS"):
        await PtbFla(2, 1).start()
    master.cancel()
