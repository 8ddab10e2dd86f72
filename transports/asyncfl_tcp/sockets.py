"""Addresses and operating-system limits."""

import asyncio
import errno
import ipaddress
import logging
import random
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress

from asyncfl.transport import Address, raise_file_limit

logger = logging.getLogger("asyncfl")

_SPARE_FILES = 128
_FIRST_RETRY, _LONGEST_RETRY = 0.02, 1.0
_jitter = random.Random()  # not the global generator, which belongs to the app and its seed


def back_off() -> Iterator[float]:
    pause = _FIRST_RETRY
    while True:
        yield pause * _jitter.uniform(0.5, 1.0)
        pause = min(2 * pause, _LONGEST_RETRY)


async def resolve(address: Address) -> list[str]:
    """Looked up anew each time: a container's name exists only while it runs, and its address can change."""
    with suppress(ValueError):
        return [str(ipaddress.ip_address(address.host))]
    try:
        found = await asyncio.to_thread(socket.getaddrinfo, address.host, address.port, type=socket.SOCK_STREAM)
    except UnicodeError:
        raise OSError("that is no valid host name") from None
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))


async def connect(host: str, port: int) -> socket.socket:
    connecting = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    try:
        connecting.setblocking(False)
        connecting.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if sys.platform == "linux":  # or the port that we happen to get could keep a later node from listening
            connecting.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        await asyncio.get_running_loop().sock_connect(connecting, (host, port))
        if connecting.getsockname() == connecting.getpeername():  # TCP allows this while nobody listens
            raise OSError(errno.ECONNREFUSED, "connected to itself")
    except BaseException:
        connecting.close()
        raise
    return connecting


def make_room_for(connections: int) -> None:
    """Raise this process's limit on open files if it is too low, or say that it is."""
    wanted = 2 * connections + _SPARE_FILES  # a message may be held on disk for each
    if (soft := raise_file_limit(wanted)) < connections:
        logger.warning(
            "this process may open only %d files, and may need %d connections: raise the limit with `ulimit -n %d`",
            soft,
            connections,
            wanted,
        )
