"""Real runs under random kills and cuts: soak.py [RUNS] [FIRST_SEED]. Each must give the undisturbed result."""

import asyncio
import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import asyncfl
from asyncfl.launch.ports import reserve_addresses

NODES, ROUNDS = 3, 6
HANG = 180  # seconds


async def main(node, pace: float = 0.0):
    """The app: a star, an exchange and a clique, with 100 kB of padding in each message."""

    async def client(ldata, pdata, msg):
        await asyncio.sleep(pace)
        return (ldata[0] + msg[0]) / 2 + random.Random(node.seed()).random(), msg[1]

    async def server(pdata, updates):
        return sum(value for value, _ in updates) / len(updates), updates.ldata[1]

    value, padding = await node.fl_centralized(server, client, (node.id, bytes(100_000)), rounds=ROUNDS)
    value += sum(await node.exchange([peer for peer in range(NODES) if peer != node.id], value))
    return (await node.fl_decentralized(server, client, (value, padding), rounds=ROUNDS))[0]


def soak_once(seed, expected, tally):
    rng = random.Random(seed)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        addresses = stack.enter_context(reserve_addresses(NODES))
        relays = [stack.enter_context(Relay(addresses[id])) for id in range(NODES)]
        (folder / "limits.toml").write_text("link_timeout = 0.5\npeer_timeout = 10\nhandshake_timeout = 1")

        def start(id):
            peers = [f"--peer={peer}={relays[peer].address}" for peer in range(NODES) if peer != id]
            flags = ["--id", id, "--nodes", NODES, "--listen", addresses[id], "--state", folder, "--set", "pace=0.01"]
            command = [sys.executable, "-m", "asyncfl", "node", __file__, *flags, *peers, "--json"]
            command += ["--config", folder / "limits.toml"]
            process = subprocess.Popen(map(str, command), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
            stack.callback(process.kill)
            return process

        def traffic():
            return sum(sum(relay.passed.values()) for relay in relays)

        nodes, limit = [start(id) for id in range(NODES)], time.monotonic() + HANG
        # Faults are placed by the bytes that have passed, so that they fall all over the run on any machine.
        for due in sorted(rng.randrange(9_600_000) for _ in range(rng.randint(1, 5))):
            while traffic() < due and any(node.poll() is None for node in nodes) and time.monotonic() < limit:
                time.sleep(0.001)
            time.sleep(rng.uniform(0, 0.02))
            fault, victim = rng.choice(["kill", "kill", "reset", "silent drop"]), rng.randrange(NODES)
            if nodes[victim].poll() is not None:
                continue
            tally[fault] += 1
            if fault == "kill":
                nodes[victim].kill()
                nodes[victim].communicate()
                nodes[victim] = start(victim)
            else:
                relays[victim].reset() if fault == "reset" else relays[victim].drop_silently()
        outputs = [node.communicate(timeout=max(limit - time.monotonic(), 1)) for node in nodes]
    if any(node.returncode for node in nodes):
        return "error: " + " | ".join(errors.strip().splitlines()[-1] for _, errors in outputs if errors.strip())
    return "right" if [json.loads(result) for result, _ in outputs] == expected else "WRONG"


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
    from support.relay import Relay

    runs, first = (int(sys.argv[index]) if len(sys.argv) > index else default for index, default in ((1, 100), (2, 0)))
    expected, faults, outcomes = asyncio.run(asyncfl.simulate(main, NODES)), Counter(), Counter()
    for seed in range(first, first + runs):
        outcome = soak_once(seed, expected, faults)
        outcomes[outcome.partition(":")[0]] += 1
        if outcome != "right":
            print(f"seed {seed}: {outcome}", flush=True)
    print(f"{runs} runs: {dict(outcomes)}; faults: {dict(faults)}")
    sys.exit(outcomes["right"] != runs)
