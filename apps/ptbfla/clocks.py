"""Nodes bring their clocks together by meeting in pairs, one pair a time slot.

asyncfl launch apps/ptbfla/clocks.py 170 id 25
"""

# ruff: noqa: F403, F405
import random

from asyncfl.ptbfla import *


def partner(noNodes, nodeId, slot):
    """Every node draws the same pairs. With an odd number of nodes, one is left over and gets None."""
    draw = random.Random(slot)
    order = sorted(range(noNodes), key=lambda _: draw.random())
    beside = order.index(nodeId) ^ 1
    return order[beside] if beside < noNodes else None


def main():
    noNodes, nodeId, noSlots = (int(argument) for argument in sys.argv[1:4])
    ptb = PtbFla(noNodes, nodeId)
    offset = float(nodeId)
    for slot in range(noSlots):
        peerId = partner(noNodes, nodeId, slot)
        theirs = ptb.get1Meas(peerId, None if peerId is None else offset)
        if theirs is not None:
            offset = (offset + theirs) / 2
    print("offset:", offset)
    del ptb
    input("Press Enter to end.")


if __name__ == "__main__":
    main()
