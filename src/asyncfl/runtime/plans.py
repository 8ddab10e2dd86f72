"""Checks a call's arguments, and says whom each of its rounds involves."""

import math
import numbers
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

from asyncfl.config import Config
from asyncfl.errors import UsageError
from asyncfl.protocol.peers import Peers, everyone_but, group
from asyncfl.runtime import seeds

Graph: TypeAlias = Mapping[int, Iterable[int]]
Plan: TypeAlias = Callable[[int], Peers]


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) < 2**63:
        raise UsageError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_deadline(deadline: Any) -> float | None:
    if deadline is None:
        return None
    if isinstance(deadline, bool) or not isinstance(deadline, numbers.Real) or not float(deadline) > 0:
        raise UsageError(f"deadline must be a positive number of seconds, not {deadline!r}")
    return float(deadline)


def check_quorum(quorum: Any, most: int) -> int | None:
    if quorum is None:
        return None
    count = whole_number("quorum", quorum, 1)
    if count > most:
        raise UsageError(f"quorum is {count}, but a round has at most {most} updates")
    return count


def sample_size(sample: Any, clients: int) -> int:
    """An int is a count, and a float a fraction."""
    if sample is None:
        return clients
    if isinstance(sample, numbers.Real) and not isinstance(sample, numbers.Integral):
        if not 0 < float(sample) <= 1:
            raise UsageError(f"sample as a fraction must be above 0 and at most 1, not {sample!r}")
        return min(clients, max(1, math.floor(float(sample) * clients + 0.5)))
    count = whole_number("sample", sample, 1)
    if count > clients:
        raise UsageError(f"sample is {count}, but there are only {clients} clients")
    return count


def star_plan(config: Config, call: int, count: int) -> Plan:
    def drawn(round: int) -> Peers:
        if count == config.nodes - 1:
            return everyone_but(config.server_id, config.nodes)
        picks = seeds.draw(config.nodes - 1, count, seeds.derive("sample", config.seed, call, round))
        return group(pick + (pick >= config.server_id) for pick in picks)

    return drawn


def graph_plan(config: Config, graph: Graph | Callable[[int], Graph] | None) -> Plan:
    if callable(graph):
        return lambda round: neighbours(config, graph(round), f"the graph of round {round}")
    peers = everyone_but(config.id, config.nodes) if graph is None else neighbours(config, graph, "the graph")
    return lambda round: peers


def neighbours(config: Config, graph: Graph, name: str) -> Peers:
    """Each node checks its own edges, so that together they check the graph in linear time."""
    if not all(hasattr(graph, method) for method in ("__getitem__", "__contains__")) or isinstance(
        graph, list | tuple | str
    ):
        raise UsageError(f"{name} must map each id to its neighbours, not be a {type(graph).__name__}")
    us = config.id
    if us == 0:
        peer_ids(config, graph, name)
    if us not in graph:
        raise UsageError(f"{name} has no entry for node {us}; give it an empty one if it has no neighbours")
    ours = peer_ids(config, graph[us], name)
    for peer in ours:
        if peer == us:
            raise UsageError(f"{name} makes node {us} its own neighbour")
        if peer not in graph or us not in graph[peer]:
            raise UsageError(f"{name} has a one-sided edge: node {us} lists node {peer}, which does not list it")
    return group(ours)


def peer_ids(config: Config, peers: Iterable[Any], name: str) -> list[int]:
    if not isinstance(peers, Iterable):
        raise UsageError(f"{name} needs a list of node ids, not {peers!r}")
    ids = []
    for peer in peers:
        if not isinstance(peer, numbers.Integral) or not 0 <= int(peer) < config.nodes:
            raise UsageError(f"{name} has the unknown id {peer!r}; the ids are 0 to {config.nodes - 1}")
        ids.append(operator.index(peer))
    return ids
