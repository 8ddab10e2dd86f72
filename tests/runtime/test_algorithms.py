"""The two algorithms give the right answers, on both transports."""

import asyncio

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import asyncfl
from support import averaging
from support.averaging import client, sequential_clique, sequential_star, server
from support.federation import over_tcp


@pytest.mark.parametrize("run", [asyncfl.simulate, over_tcp])
@pytest.mark.parametrize(
    ("main", "rounds", "answers"),
    [
        (averaging.star, 1, [1.75, 1.5, 2.0]),
        (averaging.star, 10, [1.75, 1.74951171875, 1.75048828125]),
        (averaging.clique, 1, [1.75, 2.0, 2.25]),
        (averaging.clique, 3, [1.984375, 2.0, 2.015625]),
    ],
)
async def test_the_answers_of_ptb_fla(run, main, rounds, answers):
    assert await run(main, 3, options={"rounds": rounds}) == answers


@settings(max_examples=40)
@given(
    start=st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=6),
    calls=st.lists(st.tuples(st.booleans(), st.integers(0, 4)), min_size=1, max_size=4),
    server_pick=st.integers(0, 5),
    schedule=st.integers(0, 10**6),
)
def test_any_series_of_calls_equals_a_sequential_loop(start, calls, server_pick, schedule):
    nodes, server_id = len(start), server_pick % len(start)
    expected = start
    for in_star, rounds in calls:
        expected = sequential_star(expected, rounds, server_id) if in_star else sequential_clique(expected, rounds)

    async def main(node):
        value = start[node.id]
        for in_star, rounds in calls:
            call = node.fl_centralised if in_star else node.fl_decentralised
            value = await call(server, client, value, rounds=rounds)
        return value

    assert asyncio.run(asyncfl.simulate(main, nodes, server_id=server_id, schedule=schedule)) == expected
    assert asyncio.run(over_tcp(main, nodes, server_id=server_id)) == expected


@pytest.mark.parametrize("method", ["fl_centralized", "fl_decentralized"])
@pytest.mark.parametrize("schedule", range(4))
async def test_updates_come_in_sender_order_and_say_where_they_are_from(method, schedule):
    async def main(node):
        seen = []

        async def note(pdata, updates):
            seen.append((list(updates), updates.senders, updates.round, updates.ldata, pdata))
            return f"after {node.round}"

        await getattr(node, method)(note, lambda *_: (node.id, node.round), "start", "mine", rounds=2)
        return seen

    results = await asyncfl.simulate(main, 4, server_id=2, schedule=schedule)
    assert results[2] == [
        ([(0, 1), (1, 1), (3, 1)], [0, 1, 3], 1, "start", "mine"),
        ([(0, 2), (1, 2), (3, 2)], [0, 1, 3], 2, "after 1", "mine"),
    ]


async def test_a_clique_answer_is_not_stored_even_if_made_in_place():
    async def extend(ldata, pdata, msg):
        ldata += msg
        return ldata

    async def main(node):
        return await node.fl_decentralized(lambda _, updates: [updates.ldata, *updates], extend, [node.id])

    assert (await asyncfl.simulate(main, 3))[0] == [[0], [1, 0], [2, 0]]


async def test_schedules_differ_in_arrival_order_and_each_replays():
    async def main(node):
        arrivals = []

        async def note(ldata, pdata, msg):
            arrivals.append(msg)
            return 0

        await node.fl_decentralized(lambda *_: node.id, note, node.id, rounds=2)
        return tuple(arrivals)

    first, again = [[tuple(await asyncfl.simulate(main, 4, schedule=s)) for s in range(8)] for _ in range(2)]
    assert first == again and len(set(first)) == 8


@pytest.mark.parametrize("run", [asyncfl.simulate, over_tcp])
async def test_on_round_at_the_server_ends_the_call_for_all(run):
    async def main(node):
        seen = []

        def watch(round, ldata):
            seen.append(round)
            return round == 3 or not node.is_server  # a client's word does not count

        first = await node.fl_centralized(server, client, node.id + 1, rounds=100, on_round=watch)
        return first, seen, await node.fl_centralized(server, client, node.id + 1)

    expected = zip(sequential_star([1, 2, 3], 3), [[1, 2, 3]] * 3, [1.75, 1.5, 2.0], strict=True)
    assert await run(main, 3) == list(expected)


async def test_on_round_cannot_end_a_clique():
    async def main(node):
        return await node.fl_decentralized(server, client, node.id + 1, rounds=3, on_round=lambda *_: True)

    assert await asyncfl.simulate(main, 3) == [1.984375, 2.0, 2.015625]


async def test_a_server_may_return_its_updates_as_they_are():
    results = await asyncfl.simulate(lambda node: node.fl_centralized(lambda _, u: u, lambda *a: a[2], 0, rounds=2), 3)
    assert results == [[[0, 0], [0, 0]], [0, 0], [0, 0]]


class Collecting:
    """A server callback that can fold."""

    async def __call__(self, pdata, updates):
        raise AssertionError("the fold should be used")

    def begin_fold(self, updates):
        self.seen = [updates.round]
        return self

    def add(self, sender, update):
        self.seen.append((sender, update))

    def result(self):
        return self.seen


@pytest.mark.parametrize("method", ["fl_centralized", "fl_decentralized"])
@pytest.mark.parametrize("schedule", range(4))
async def test_a_fold_gets_each_update_once_in_sender_order(method, schedule):
    async def main(node):
        return await getattr(node, method)(Collecting(), lambda *_: -node.id, None, rounds=2)

    faults = asyncfl.testing.Faults(repeat=0.5)
    results = await asyncfl.simulate(main, 4, server_id=1, schedule=schedule, faults=faults)
    assert results[1] == [2, (0, 0), (2, -2), (3, -3)]
