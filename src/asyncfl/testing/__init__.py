"""Help for the tests of apps and of transports."""

from asyncfl.launch.faults import Crash, Cut, Faults
from asyncfl.testing.conformance import TransportSuite

__all__ = ["Crash", "Cut", "Faults", "TransportSuite"]
