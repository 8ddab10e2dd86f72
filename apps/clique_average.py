"""Averaging in a clique, with no server: asyncfl run apps/clique_average.py --nodes 3"""

import asyncfl


async def client(ldata: float, pdata: None, msg: float) -> float:
    return (ldata + msg) / 2


async def server(pdata: None, updates: list[float]) -> float:
    return sum(updates) / len(updates)


async def main(node: asyncfl.Node, rounds: int = 3) -> float:
    result: float = await node.fl_decentralized(server, client, ldata=node.id + 1, rounds=rounds)
    return result
