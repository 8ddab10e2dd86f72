"""Nodes of one test process, linked by real TCP on loopback."""

import asyncio

import asyncfl
from asyncfl.launch.ports import reserve_addresses


async def run_node(main, config, **options):
    async with asyncfl.Node(config) as node:
        return await main(node, **options)


async def over_tcp(main, nodes, *, options=None, each=None, host="127.0.0.1", errors=False, **settings):
    """Like simulate. `each(id)` gives one node's own settings. With `errors`, exceptions are results."""
    with reserve_addresses(nodes, host) as peers:
        configs = [
            {"id": id, "nodes": nodes, "peers": peers, **settings, **(each(id) if each else {})} for id in range(nodes)
        ]
        runs = [run_node(main, config, **(options or {})) for config in configs]
        results = await asyncio.gather(*runs, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException) and not errors:
            raise result
    return results


async def until(condition, seconds=60):
    """For what offers no event to wait on, such as another process's files."""
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.01)
