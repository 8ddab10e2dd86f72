"""Help for the tests of apps and of transports."""

from asyncfl.launch.faults import Crash, Cut, Faults

__all__ = ["Crash", "Cut", "Faults"]
