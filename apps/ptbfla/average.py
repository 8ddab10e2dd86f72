"""Averaging in a star and then in a clique, as a PTB-FLA program: asyncfl launch apps/ptbfla/average.py 3 id 0"""

# ruff: noqa: F403, F405
from asyncfl.ptbfla import *


def client(localData, privateData, msg):
    return (localData + msg) / 2


def server(privateData, msgs):
    return sum(msgs) / len(msgs)


def main():
    noNodes, nodeId, flSrvId = (int(argument) for argument in sys.argv[1:4])
    ptb = PtbFla(noNodes, nodeId, flSrvId)
    print("star:", ptb.fl_centralized(server, client, nodeId + 1, None, 10))
    print("clique:", ptb.fl_decentralized(server, client, nodeId + 1, None, 3))
    del ptb
    input("Press Enter to end.")


if __name__ == "__main__":
    main()
