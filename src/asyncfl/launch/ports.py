"""Free loopback ports."""

import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from asyncfl.config import Address


@contextmanager
def reserve_addresses(count: int, host: str = "127.0.0.1") -> Iterator[dict[int, Address]]:
    """One address for each id. Linux lets a node listen on a port that stays reserved for it meanwhile."""
    with ExitStack() as stack:
        addresses = {}
        for node in range(count):
            holder = stack.enter_context(socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET))
            holder.bind((host, 0))
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            addresses[node] = Address(host, holder.getsockname()[1])
        if sys.platform != "linux":
            stack.close()
        yield addresses
