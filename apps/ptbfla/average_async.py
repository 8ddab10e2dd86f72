"""Averaging in a clique, on one machine or several: asyncfl launch apps/ptbfla/average_async.py 3 id localhost"""

# ruff: noqa: F403, F405
from asyncfl.mptfla import *


def client(localData, privateData, msg):
    return (localData + msg) / 2


def server(privateData, msgs):
    return sum(msgs) / len(msgs)


async def main():
    noNodes, nodeId = int(sys.argv[1]), int(sys.argv[2])
    ptb = PtbFla(noNodes, nodeId, masterIpAdr=sys.argv[3])
    await ptb.start()
    print("clique:", await ptb.fl_decentralized(server, client, nodeId + 1, None, 3))
    del ptb
    input("Press Enter to end.")


if __name__ == "__main__":
    asyncio.run(main())
