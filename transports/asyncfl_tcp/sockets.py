"""Addresses and operating-system limits."""

import asyncio
import ipaddress
import logging
import socket
from contextlib import suppress

from asyncfl.transport import Address, raise_file_limit

logger = logging.getLogger("asyncfl")

_SPARE_FILES = 128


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
        await asyncio.get_running_loop().sock_connect(connecting, (host, port))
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
