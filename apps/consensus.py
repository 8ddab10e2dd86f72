"""Consensus on a ring against a clique: the ring sends fewer messages a round, and needs more rounds.

asyncfl run apps/consensus.py --nodes 8
"""

import asyncfl
from asyncfl.graphs import ring


async def client(ldata: float, pdata: None, msg: float) -> float:
    return ldata


async def server(pdata: None, updates: asyncfl.Updates) -> float:
    """The mean of this node and its neighbours. Where all have as many, the mean of all nodes stays the same."""
    return float(updates.ldata + sum(updates)) / (1 + len(updates))


async def main(node: asyncfl.Node, rounds: int = 20) -> dict[str, float]:
    mean = (node.size - 1) / 2
    results = {}
    for name, graph in (("ring", ring(node.size)), ("clique", None)):

        async def report(round: int, ldata: float, name: str = name) -> None:
            if node.id == 0:
                node.log(**{f"{name}_error": abs(ldata - mean)})

        results[name] = await node.fl_decentralized(
            server, client, float(node.id), rounds=rounds, graph=graph, on_round=report
        )
    return results
