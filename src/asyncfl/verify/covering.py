"""The reduction over states that differ only in their mail.

With the same nodes, a state that has more adrift and less owed *covers* another: it can do all that the other
can, and can stop wherever it can. So only states that nothing covers are searched.
"""

from collections.abc import Hashable

from asyncfl.verify.network import Network


class Covers:
    def __init__(self, network: Network) -> None:
        self._sites = network.sites.values
        self._best: dict[Hashable, dict[int, tuple[int, ...]]] = {}

    def add(self, state: int, sites: tuple[int, ...], faults: Hashable) -> dict[int, int]:
        """Which states this makes needless, each with its cover. It may be the new one itself."""
        rivals = self._best.setdefault((faults, *(self._sites[site][0] for site in sites)), {})
        for rival, theirs in rivals.items():
            if self._covers(theirs, sites):
                return {state: rival}
        beaten = {rival: state for rival, theirs in rivals.items() if self._covers(sites, theirs)}
        for rival in beaten:
            del rivals[rival]
        rivals[state] = sites
        return beaten

    def _covers(self, wider: tuple[int, ...], narrower: tuple[int, ...]) -> bool:
        for ours, theirs in zip(wider, narrower, strict=True):
            if ours != theirs:
                (_, adrift, owed), (_, their_adrift, their_owed) = self._sites[ours], self._sites[theirs]
                if owed & ~their_owed or (their_adrift | (their_owed & ~owed)) & ~adrift:
                    return False
        return True
