"""Sampling, deadlines and quorum, on virtual time."""

import asyncio
import math
import threading

import pytest

import asyncfl
from asyncfl.testing import Crash, Cut, Faults
from support import averaging
from support.averaging import client, server
from support.federation import over_tcp, until

both_algorithms = pytest.mark.parametrize("method", ["fl_centralized", "fl_decentralized"])


async def roll_call(node, method="fl_centralized", rounds=4, raising=None, **rules):
    """Returns who was heard in each round that this node closed, and the rounds that it answered in."""
    heard, answered = {}, []

    async def stamp(ldata, pdata, msg):
        if (node.id, node.round) == raising:
            raise ValueError
        answered.append(node.round)
        return node.round

    async def note(pdata, updates):
        assert set(updates) == {updates.round}, "an update entered another round"
        assert not set(updates.missing) & set(updates.senders)
        heard[updates.round] = updates.senders

    await getattr(node, method)(note, stamp, None, rounds=rounds, **rules)
    return heard, answered


async def simulate(nodes, faults=None, seed=0, server_id=0, **options):
    return await asyncfl.simulate(roll_call, nodes, options=options, faults=faults, seed=seed, server_id=server_id)


@pytest.mark.parametrize(("sample", "count"), [(3, 3), (1, 1), (0.5, 5), (1.0, 10), (0.01, 1)])
async def test_a_sample_is_a_count_or_a_fraction(sample, count):
    results = await simulate(11, sample=sample, server_id=4)
    heard = results[4][0]
    assert [len(senders) for senders in heard.values()] == [count] * 4
    for node, (_, answered) in enumerate(results):
        assert answered == [round for round, senders in heard.items() if node in senders]


async def test_samples_follow_the_seed_and_are_fair():
    first, again, other = [(await simulate(6, seed=seed, sample=2, rounds=200))[0][0] for seed in (1, 1, 2)]
    assert first == again != other
    assert all(55 < sum(node in senders for senders in first.values()) < 105 for node in range(1, 6))


async def test_clients_that_are_not_drawn_keep_their_ldata():
    results = await asyncfl.simulate(lambda node: node.fl_centralized(server, client, node.id * 10, sample=1), 4)
    assert sum(result == node * 10 for node, result in enumerate(results[1:], 1)) == 2


async def test_sampling_and_quorum_need_only_the_servers_word():
    async def main(node):
        return await roll_call(node, **({"sample": 2, "quorum": 1} if node.is_server else {}))

    assert [len(senders) for senders in (await asyncfl.simulate(main, 4))[0][0].values()] == [2] * 4


@both_algorithms
async def test_without_a_deadline_everyone_is_awaited(method):
    results = await simulate(4, Faults(slow={3: 1e6}), method=method, quorum=1)
    assert results[0][0] == {round: [1, 2, 3] for round in range(1, 5)}


@both_algorithms
async def test_a_round_closes_at_the_deadline_and_names_who_was_missing(method, caplog):
    results = await simulate(4, Faults(slow={3: 25}), method=method, deadline=10, quorum=2)
    assert results[0][0] == {round: [1, 2] for round in range(1, 5)}
    assert "node 0 closed round 1 without node 3" in caplog.text


async def test_a_star_straggler_skips_to_the_current_round():
    results = await simulate(3, Faults(slow={2: 24}), deadline=10, quorum=1, rounds=9)
    assert results[2][1][:3] == [1, 3, 5]  # free again at 24 s and at 48 s


@both_algorithms
async def test_a_node_that_comes_back_rejoins(method):
    faults = Faults(crashes=[Crash(3, 2, restart_after=25)])
    heard = (await simulate(4, faults, method=method, deadline=10, quorum=2, rounds=8))[0][0]
    assert heard[1] == heard[8] == [1, 2, 3] and heard[3] == [1, 2]


async def test_a_client_that_was_given_up_on_rejoins():
    faults = Faults(cuts=[Cut(2, 0, round=2, seconds=15)], slow={1: 4})
    heard = (await simulate(3, faults, deadline=5, quorum=1, rounds=9))[0][0]
    assert heard[4] == [1] and heard[9] == [1, 2]


@both_algorithms
async def test_below_quorum_the_run_fails_and_names_the_missing(method):
    with pytest.raises(asyncfl.QuorumError, match=r"below quorum in round 1: it needs 3 updates and had 2 .* node 3"):
        await simulate(4, Faults(slow={3: 25}), method=method, deadline=10, quorum=3)


async def test_a_deadline_alone_requires_everyone():
    with pytest.raises(asyncfl.QuorumError, match=r"needs 2 updates and had 1 by the deadline\. Missing: node 1"):
        await simulate(3, Faults(slow={1: 25}), deadline=10)


@both_algorithms
@pytest.mark.parametrize("deadline", [None, 10])
async def test_with_a_quorum_a_raising_or_absent_client_is_missing(method, deadline, caplog):
    faults = Faults(crashes=[Crash(4, round=0)])
    results = await simulate(5, faults, method=method, raising=(3, 2), deadline=deadline, quorum=2)
    assert results[0][0] == {1: [1, 2, 3], 2: [1, 2], 3: [1, 2], 4: [1, 2]}
    assert results[3:] == [None, None]
    assert "node 3 failed in round 2: its client callback raised ValueError; the others go on" in caplog.text


async def test_a_quorum_does_not_bear_the_loss_of_the_server():
    with pytest.raises(asyncfl.Error, match="node 0 crashed in round 2"):
        await simulate(3, Faults(crashes=[Crash(0, 2)]), quorum=1)


async def test_the_first_deadline_starts_once_a_quorum_has_connected():
    faults = Faults(crashes=[Crash(node, round=0, restart_after=60) for node in (1, 2)])
    assert (await simulate(3, faults, deadline=1, quorum=2))[0][0][1] == [1, 2]


async def test_an_answer_that_never_ends_is_cancelled_with_the_call():
    async def main(node):
        async def answer(ldata, pdata, msg):
            return await asyncio.Event().wait() if node.id == 2 else "answered"

        return await node.fl_centralized(lambda _, updates: list(updates), answer, "kept", deadline=0.05, quorum=1)

    assert await asyncfl.simulate(main, 3) == [["answered"], "answered", "kept"]


async def test_a_peer_that_is_gone_is_named_after_the_stated_time():
    options = {"rounds": 3}
    healed = Faults(cuts=[Cut(2, 0, round=2, seconds=19.9)])
    assert await asyncfl.simulate(averaging.star, 3, options=options, faults=healed) == averaging.sequential_star(
        [1, 2, 3], 3
    )
    for seconds in (20.1, math.inf):
        with pytest.raises(asyncfl.PeerError, match=r"lost its link and was not back within 20 s \(peer_timeout\)"):
            faults = Faults(cuts=[Cut(2, 0, round=2, seconds=seconds)])
            await asyncfl.simulate(averaging.star, 3, options=options, faults=faults)


async def test_faults_are_checked():
    with pytest.raises(asyncfl.UsageError, match="the faults name node 7"):
        await simulate(3, Faults(crashes=[Crash(7, 1)]))


async def test_a_clique_cancels_the_answers_that_its_finished_peers_no_longer_need():
    async def main(node):
        async def answer(ldata, pdata, msg):
            return await asyncio.Event().wait() if node.id == 2 else msg + 1

        return await node.fl_decentralized(server, answer, node.id * 10, rounds=2, deadline=0.05, quorum=1)

    assert (await asyncfl.simulate(main, 3))[:2] == [2, 12]


async def test_a_finished_server_does_not_wait_for_ever_for_a_straggler_that_blocks(caplog):
    release = threading.Event()

    async def main(node):
        def answer(ldata, pdata, msg):
            if node.id == 2:
                release.wait()
            return msg + node.id

        return await node.fl_centralized(server, answer, 0, deadline=3, quorum=1)

    run = asyncio.create_task(over_tcp(main, 3, peer_timeout=3))
    try:
        await until(lambda: "node 0 leaves, though node 2 did not confirm the last round within 3 s" in caplog.text)
    finally:
        release.set()
    assert await run == [1, 1, 2]
