"""The share of sensor readings over a threshold, with no reading leaving its sensor.

asyncfl run apps/threshold.py --nodes 5 --set threshold=21.5
"""

import random

import asyncfl


async def client(ldata: None, readings: list[float], threshold: float) -> tuple[int, int]:
    return sum(reading > threshold for reading in readings), len(readings)


async def server(pdata: object, counts: list[tuple[int, int]]) -> float:
    return sum(over for over, _ in counts) / sum(total for _, total in counts)


def read_sensor(seed: int) -> list[float]:
    """Made-up temperatures, in place of a real sensor."""
    sensor = random.Random(seed)
    return [sensor.gauss(21, 2) for _ in range(sensor.randint(50, 150))]


async def main(node: asyncfl.Node, threshold: float = 22.0) -> object:
    if not node.is_server:
        return await node.fl_centralized(server, client, None, pdata=read_sensor(node.seed()))
    share = await node.fl_centralized(server, client, threshold)
    print(f"{share:.1%} of the readings are over {threshold}")
    return share
