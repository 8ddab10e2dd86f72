"""Mutual TLS, with the node id in the certificate.

The ssl module is driven through memory buffers, not by the loop: asyncio and uvloop drop the alert
that tells the other side why its certificate was refused.
"""

import re
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any

from asyncfl import UsageError
from asyncfl.transport import printable

_FILES = ("ca.pem", "cert.pem", "key.pem")
_NODE_NAME = re.compile(r"node-(0|[1-9][0-9]{0,9})")


class Channel:
    """One connection's TLS state."""

    def __init__(self, context: ssl.SSLContext, server_side: bool) -> None:
        self.incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self.incoming, self.outgoing, server_side=server_side)
        self.established = False

    def shake(self) -> None:
        with suppress(ssl.SSLWantReadError):
            self._tls.do_handshake()
            self.established = True

    def encrypt(self, data: bytes | memoryview) -> bytes:
        self._tls.write(data)
        return self.outgoing.read()

    def decrypt_into(self, buffer: memoryview) -> int:
        """0 if no whole TLS record has arrived."""
        try:
            count: Any = self._tls.read(min(len(buffer), 1 << 20), buffer)
        except ssl.SSLWantReadError:
            return 0
        return int(count)

    def peer_ids(self) -> list[int]:
        names: Any = (self._tls.getpeercert() or {}).get("subjectAltName", ())
        matches = (_NODE_NAME.fullmatch(name) for kind, name in names if kind == "DNS")
        return [int(match[1]) for match in matches if match]


class Credentials:
    def __init__(self, folder: Path, node: int) -> None:
        if missing := [name for name in _FILES if not (folder / name).is_file()]:
            inner = folder / f"node-{node}"
            hint = f"did you mean {inner}?" if inner.is_dir() else "`asyncfl certs` makes them"
            raise UsageError(f"the credentials in {folder} lack {', '.join(missing)}; {hint}")
        try:
            self._dialing = _context(ssl.PROTOCOL_TLS_CLIENT, folder)
            self._listening = _context(ssl.PROTOCOL_TLS_SERVER, folder)
        except OSError as error:
            raise UsageError(f"the credentials in {folder} cannot be used: {error}") from None
        self._listening.num_tickets = 0
        self.flaw = self._examine(folder, node)

    def channel(self, *, dialing: bool) -> Channel:
        return Channel(self._dialing if dialing else self._listening, server_side=not dialing)

    def _examine(self, folder: Path, node: int) -> str | None:
        """Shake hands with ourselves, to see our certificate as a peer will."""
        client, server = self.channel(dialing=True), self.channel(dialing=False)
        try:
            for _ in range(4):
                for end, other in ((client, server), (server, client)):
                    end.shake()
                    other.incoming.write(end.outgoing.read())
        except ssl.SSLError as error:
            return f"the certificate in {folder} is not valid: {getattr(error, 'verify_message', error)}"
        if node not in (ids := client.peer_ids()):
            whose = f"is for node {ids[0]}" if ids else "names no node"
            raise UsageError(f"the certificate in {folder} {whose}; node {node} needs the DNS name node-{node}")
        return None


def explain(error: ssl.SSLError) -> tuple[str, bool]:
    """The cause in words, and whether trying again is pointless."""
    if isinstance(error, ssl.SSLCertVerificationError):
        if "expired" in error.verify_message or "not yet valid" in error.verify_message:
            return f"its {error.verify_message} (or a clock is wrong)", True
        return f"its certificate is not from our CA, or not valid: {error.verify_message}", True
    reason = str(getattr(error, "reason", None) or error)
    if "ALERT_CERTIFICATE_EXPIRED" in reason:
        return "it refused our certificate as expired", True
    if "ALERT_UNKNOWN_CA" in reason or "ALERT_DECRYPT_ERROR" in reason:
        return "it refused our certificate as not from its CA", True
    if "ALERT" in reason and "CERTIFICATE" in reason:
        return f"it refused our certificate ({reason})", True
    if "PEER_DID_NOT_RETURN_A_CERTIFICATE" in reason:
        return "it has no certificate", True
    return f"TLS failed: {printable(reason)}", False


def _context(purpose: int, folder: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(purpose)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # a node is known by its id, wherever it runs
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_STRICT  # as Python 3.13 does by default
    context.load_verify_locations(folder / "ca.pem")
    context.load_cert_chain(folder / "cert.pem", folder / "key.pem", password="")  # never prompt
    return context
