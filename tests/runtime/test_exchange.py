import asyncio
import itertools
import random

import pytest

import asyncfl
from support.averaging import clique, sequential_clique, sequential_star, star
from support.federation import over_tcp

on_both = pytest.mark.parametrize("run", [asyncfl.simulate, over_tcp], ids=["memory", "tcp"])


def following(slots):
    """An app that follows a list of {id: peers}, and sends (id, slot)."""

    async def main(node):
        return [await node.exchange(lists.get(node.id, []), (node.id, slot)) for slot, lists in enumerate(slots)]

    return main


def expected(slots, nodes):
    return [[[(p, slot) for p in lists.get(id, [])] for slot, lists in enumerate(slots)] for id in range(nodes)]


def random_slots(nodes, count, seed):
    draw, slots = random.Random(seed), []
    for _ in range(count):
        lists = {id: [] for id in range(nodes)}
        for a, b in draw.sample(list(itertools.combinations(range(nodes), 2)), draw.randrange(nodes)):
            lists[a].append(b)
            lists[b].append(a)
        slots.append(lists)
    return slots


@pytest.mark.parametrize("schedule", range(12))
async def test_each_gets_that_slots_data_in_the_order_of_its_list(schedule):
    slots = random_slots(6, 12, schedule)
    assert await asyncfl.simulate(following(slots), 6, schedule=schedule) == expected(slots, 6)


async def test_the_same_holds_over_tcp():
    slots = random_slots(6, 40, 0)
    assert await over_tcp(following(slots), 6) == expected(slots, 6)


@on_both
async def test_peers_may_be_many_slots_apart(run):
    slots = [{0: [2], 2: [0]}] * 100 + [{}] * 200 + [{0: [1], 1: [0]}]
    assert await run(following(slots), 3) == expected(slots, 3)


@on_both
async def test_exchanges_mix_with_the_algorithms(run):
    async def main(node):
        first = await star(node, 2)
        swapped = await node.exchange([] if node.id == 0 else [3 - node.id], first)
        return swapped, await clique(node, 2)

    _, one, two = sequential_star([1, 2, 3], 2)
    assert await run(main, 3) == list(zip([[], [two], [one]], sequential_clique([1, 2, 3], 2), strict=True))


@on_both
async def test_none_is_data_and_data_is_a_snapshot(run):
    async def main(node):
        data = [node.id]
        [theirs] = await node.exchange([1 - node.id], data)
        data.append("changed")
        return theirs, await node.exchange(iter([1 - node.id]), None)

    assert await run(main, 2) == [([1], [None]), ([0], [None])]


async def test_every_set_of_lists_among_three_nodes_works_or_names_a_one_sided_pair():
    arcs = list(itertools.permutations(range(3), 2))
    for chosen, schedule in itertools.product(itertools.product([False, True], repeat=6), range(3)):
        listed = set(itertools.compress(arcs, chosen))
        slots = [{id: [b for a, b in listed if a == id] for id in range(3)}]
        one_sided = [{a, b} for a, b in listed if (b, a) not in listed]
        run = asyncfl.simulate(following(slots), 3, schedule=schedule)
        if not one_sided:
            assert await run == expected(slots, 3)
            continue
        with pytest.raises(asyncfl.PeerError) as caught:
            await run
        error = caught.value
        assert {error.node, error.peer} in one_sided, (slots, schedule, error)
        assert f"node {error.node}" in str(error)
        assert f"node {error.peer}" in str(error)


@pytest.mark.parametrize(
    "slots",
    [
        pytest.param([{0: [1]}], id="it-ends"),
        pytest.param([{0: [1], 1: [2], 2: [0]}], id="cycle"),
        pytest.param([{0: [1]}, {0: [1], 1: [0]}], id="it-lists-us-a-slot-later"),
        pytest.param([{0: [1]}, *[{}] * 50, {1: [2], 2: [1]}, {0: [2], 2: [0]}, {0: [1], 1: [0]}], id="far-ahead"),
    ],
)
async def test_a_one_sided_list_is_an_error_over_tcp(slots):
    results = await over_tcp(following(slots), 3, errors=True, start_timeout=20)
    error = results[0]
    assert isinstance(error, asyncfl.PeerError)
    assert "node 0" in str(error)
    assert f"node {error.peer}" in str(error)
    assert "timeout" not in str(results)


async def test_a_failure_reaches_a_peer_that_needs_the_node_only_in_a_later_slot():
    all_up, left = asyncio.Barrier(3), asyncio.Event()

    async def main(node):
        await all_up.wait()
        await node.exchange([] if node.id == 2 else [1 - node.id], "data")
        if node.id == 0:
            asyncio.current_task().add_done_callback(lambda _: left.set())
            raise KeyError
        await left.wait()
        await node.exchange([0] if node.id == 2 else [], "data")

    error = (await over_tcp(main, 3, errors=True, start_timeout=20))[2]
    assert "node 0 failed after call 1: its main raised KeyError" in str(error)


@on_both
async def test_a_peer_that_is_between_calls_still_says_that_it_went_past(run):
    skipped, refused = asyncio.Event(), asyncio.Event()

    async def main(node):
        if node.id == 1:
            await node.exchange([], None)
            skipped.set()
            return await refused.wait()
        await skipped.wait()
        try:
            return await node.exchange([1], "data")
        finally:
            refused.set()

    with pytest.raises(asyncfl.PeerError, match="node 1 went past that call without listing node 0"):
        await run(main, 2)


@on_both
async def test_an_exchange_against_another_kind_of_call_is_an_error(run):
    async def main(node):
        return await (clique(node) if node.id else node.exchange([1], 0))

    with pytest.raises(asyncfl.PeerError, match="disagree on call 1"):
        await run(main, 2)


@pytest.mark.parametrize(
    ("peers", "words"),
    [
        ([2], "unknown id 2"),
        ([-1], "unknown id -1"),
        ([1.0], "unknown id 1.0"),
        ([True], "unknown id True"),
        (1, "a list of node ids"),
        ([0], "other nodes"),
        ([1, 1], "each once"),
    ],
)
async def test_wrong_peers_are_refused_and_take_no_slot(peers, words):
    async def main(node):
        if node.id == 0:
            with pytest.raises(asyncfl.UsageError, match=words):
                await node.exchange(peers, "wrong")
        return await node.exchange([1 - node.id], node.id)

    assert await asyncfl.simulate(main, 2) == [[1], [0]]
