import pytest

import asyncfl
from asyncfl.graphs import random_regular, ring, torus
from support import needs


def test_small_rings_have_no_loops_or_double_edges():
    assert ring(1) == {0: []}
    assert ring(2) == {0: [1], 1: [0]}
    assert ring(4) == {0: [1, 3], 1: [0, 2], 2: [1, 3], 3: [0, 2]}


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (1, 5), (2, 2), (2, 3), (3, 4), (5, 3)])
def test_a_torus_is_the_periodic_grid_of_networkx(rows, columns):
    grid = needs.module("networkx").grid_2d_graph(rows, columns, periodic=True)
    assert torus(rows, columns) == {r * columns + c: sorted(y * columns + x for y, x in grid[r, c]) for r, c in grid}


def test_random_graphs_are_regular_simple_and_connected():
    networkx = needs.module("networkx")
    shapes = [(n, d) for n in range(1, 15) for d in range(n) if n * d % 2 == 0]
    cases = [(n, d, seed) for n, d in [*shapes, (60, 29), (60, 58), (1000, 2), (1000, 3)] for seed in range(3)]
    cases += [(8, 3, seed) for seed in range(1500)]  # one in 550 of these graphs is in two parts
    for nodes, degree, seed in cases:
        graph = random_regular(nodes, degree, seed)
        assert list(graph) == list(range(nodes))
        for node, peers in graph.items():
            assert peers == sorted(set(peers) - {node})
            assert len(peers) == degree
            assert all(node in graph[peer] for peer in peers)
        assert degree < 2 or networkx.is_connected(networkx.Graph(graph))


def test_a_seed_gives_one_graph_on_every_python_version():
    assert random_regular(8, 3, seed=1) == {
        0: [1, 3, 4],
        1: [0, 6, 7],
        2: [3, 5, 6],
        3: [0, 2, 5],
        4: [0, 6, 7],
        5: [2, 3, 7],
        6: [1, 2, 4],
        7: [1, 4, 5],
    }
    assert len({str(random_regular(20, 3, seed)) for seed in range(-5, 5)}) == 10


def test_changing_a_graph_changes_no_later_one():
    random_regular(6, 3)[0].clear()
    assert len(random_regular(6, 3)[0]) == 3


@pytest.mark.parametrize(
    ("make", "arguments", "words"),
    [
        (ring, (0,), "nodes must be"),
        (torus, (2, 1.5), "columns must be"),
        (random_regular, (5, 3), "must be even"),
        (random_regular, (4, 4), "at most 3"),
        (random_regular, (4, 2, None), "seed must be"),
    ],
)
def test_impossible_graphs_are_refused(make, arguments, words):
    with pytest.raises(asyncfl.UsageError, match=words):
        make(*arguments)
