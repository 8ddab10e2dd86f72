"""The reduction over deliveries that change no node.

A letter that is adrift can still come later, so delivering it now loses no run: it only sets more adrift, and leaves
less owed. If it was owed, the reply that it draws now stands for the one that it would have drawn later.
"""

from collections.abc import Callable

from asyncfl.protocol.events import Received
from asyncfl.verify.network import REPLIES, Network, Step


def settle(
    network: Network, before: tuple[int, ...], note: Callable[[int, Step], None] | None = None
) -> tuple[int, ...]:
    sites, due = list(before), set(range(len(before)))
    while due:
        node = due.pop()
        for step in network.idle_steps(sites[node]):
            if any(owed for _, _, owed in step.posted) and not _ends_there(network, step):
                continue
            moved, changed = step.site != sites[node], False
            sites[node] = step.site
            for peer, letter, owed in step.posted:
                after = network.deposit(sites[peer], letter, owed)
                if after != sites[peer]:
                    sites[peer], changed = after, True
                    due.add(peer)
            if note is not None and (moved or changed):
                note(node, step)
            if moved:
                due.add(node)
                break
    return tuple(map(network.forget, sites))


def _ends_there(network: Network, step: Step) -> bool:
    """An exchange of replies that could go on for ever is left to the search."""
    asked = isinstance(step.action, Received) and step.action.label.kind not in REPLIES
    return asked and all(network.is_reply(letter) for _, letter, _ in step.posted)
