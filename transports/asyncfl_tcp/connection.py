"""One socket: records in and out, with TLS, back-pressure and heartbeats."""

import asyncio
import os
import ssl
from collections import deque
from typing import Protocol, cast

from asyncfl.transport import Frame, Sink
from asyncfl_tcp import tls
from asyncfl_tcp.framing import MAGIC, Parser, Record, Violation, prefix

SCRATCH_SIZE = 256 << 10
_DIRECT_FROM = 16 << 10  # with this much of a body to come, receive straight into its buffer
_FIRST_READ = 32 << 10  # between records: enough for a burst of small ones, little to copy of a large one
_JOINED_UP_TO = 32 << 10
_CHUNK, _TLS_CHUNK = 4 << 20, 256 << 10
_TLS_HANDSHAKE_BYTES = 64 << 10
_TLS_FIRST_BYTE = 0x16
_BEATS_PER_TIMEOUT = 4


class Refusal(Violation):
    """A cause that the user can mend, and that trying again cannot."""


class Handler(Protocol):
    def on_open(self) -> None: ...
    def admit(self, record: Record, length: int) -> Sink: ...
    def on_record(self, record: Record, body: memoryview) -> None: ...
    def on_close(self, reason: str, final: bool) -> None: ...


class Connection(asyncio.BufferedProtocol):
    def __init__(self, scratch: tuple[memoryview, memoryview], credentials: tls.Credentials | None, dialing: bool):
        """`scratch` is shared by all connections of a loop, so an idle one costs no buffer."""
        self.handler: Handler
        self.dialing = dialing
        self.tls: tls.Channel | None = None
        self.remote = "?"
        self.ended = False
        self.lost: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._scratch, self._cipher_scratch = scratch
        self._credentials = credentials
        self._socket: asyncio.Transport | None = None
        self._parser = Parser(self)
        self._direct = False
        self._discarding = False  # until the connection can be ended, which get_buffer must not do
        self._received = 0
        self._queue: deque[Frame] = deque()
        self._signals: dict[Record, None] = {}  # pings and pongs that wait for a frame to end
        self._rest: memoryview | None = None  # of the frame being written
        self._write_paused = False
        self._read_paused = False
        self._beat: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        self.remote = (transport.get_extra_info("peername") or ("?",))[0]
        if self.ended:
            self._socket.abort()
        elif self.dialing and self._credentials is not None:
            self.tls = self._credentials.channel(dialing=True)
            self._decrypt(memoryview(b""))
        elif self.dialing:
            self._open()

    def _open(self) -> None:
        self._write(MAGIC)
        self.handler.on_open()

    def end(self, reason: str, *, final: bool = False, flush: bool = False) -> None:
        if self.ended:
            return
        self.ended = True
        self._queue.clear()
        self._rest = None
        self._parser.abandon()
        if self._beat is not None:
            self._beat.cancel()
        if self._socket is not None:
            if flush and not self._write_paused:
                self._socket.close()
            else:
                self._socket.abort()
        self.handler.on_close(reason, final)

    def abort(self) -> None:
        if self._socket is not None and not self.lost.done():
            self._socket.abort()

    def connection_lost(self, error: Exception | None) -> None:
        self._socket = None
        self.end(describe(error) if error else "it closed the connection")
        if not self.lost.done():
            self.lost.set_result(None)

    # Reading.

    def get_buffer(self, sizehint: int) -> memoryview:
        if self._credentials is not None:
            return self._cipher_scratch
        self._direct = self._parser.remaining >= _DIRECT_FROM
        try:
            return self._parser.space()[: 1 << 30] if self._direct else self._scratch[:_FIRST_READ]
        except (MemoryError, OSError) as error:
            asyncio.get_running_loop().call_soon(self._out_of_room, error)
            self._parser.abandon()
            self._discarding = True
            return self._scratch

    def _out_of_room(self, error: BaseException) -> None:
        self.end(f"there is no room in memory or on disk for its message: {describe(error)}", final=True)

    def buffer_updated(self, count: int) -> None:
        if self.ended or self._discarding:
            return
        first, self._received = not self._received, self._received + count
        try:
            if first:
                self._check_first_byte()
            if self._credentials is not None:
                self._decrypt(self._cipher_scratch[:count])
            elif self._direct:
                self._parser.wrote(count)
            else:
                self._parser.feed(self._scratch[:count])
        except Violation as violation:
            self.end(str(violation), final=isinstance(violation, Refusal), flush=True)
        except ssl.SSLError as error:
            assert self.tls is not None
            self._write_raw(self.tls.outgoing.read())  # the alert
            reason, final = tls.explain(error)
            self.end(reason, final=final, flush=True)
        except (MemoryError, OSError) as error:
            self._out_of_room(error)

    def _check_first_byte(self) -> None:
        """If only one side uses TLS, answer in our own way, so that the other can see it too."""
        if self._credentials is None:
            if self._scratch[0] in (_TLS_FIRST_BYTE, _TLS_FIRST_BYTE - 1):
                self._write_raw(MAGIC)
                raise Refusal("it uses TLS and this node does not; give both --credentials")
            if not self.dialing:
                self._open()
        elif self._cipher_scratch[0] == MAGIC[0]:
            self._write_raw(bytes([_TLS_FIRST_BYTE - 1, 3, 3, 0, 2, 2, 40]))  # a handshake_failure alert
            raise Refusal("this node uses TLS and it does not; give both --credentials")
        elif not self.dialing:
            self.tls = self._credentials.channel(dialing=False)  # only now: a silent stranger costs nothing

    def _decrypt(self, data: memoryview) -> None:
        assert self.tls is not None
        self.tls.incoming.write(data)
        if not self.tls.established:
            self.tls.shake()
            self._write_raw(self.tls.outgoing.read())
            if not self.tls.established:
                if self._received > _TLS_HANDSHAKE_BYTES:
                    raise Violation("its TLS handshake is too long")
                return
            self._open()
        while not self.ended:
            direct = self._parser.remaining > 0
            count = self.tls.decrypt_into(self._parser.space() if direct else self._scratch)
            if not count:
                return
            if direct:
                self._parser.wrote(count)
            else:
                self._parser.feed(self._scratch[:count])

    def admit(self, record: Record, length: int) -> Sink:
        if self.ended:
            raise Violation("the connection has ended")
        return self.handler.admit(record, length)

    def on_record(self, record: Record, body: memoryview) -> None:
        self.handler.on_record(record, body)

    def set_reading(self, reading: bool) -> None:
        if self._socket is not None and not self.ended and reading == self._read_paused:
            self._read_paused = not reading
            if reading:
                self._socket.resume_reading()
            else:
                self._socket.pause_reading()

    # Writing.

    def say(self, record: Record, body: bytes) -> None:
        """For the handshake, when no frame is being written."""
        self._write(prefix(record, len(body)) + body)

    def signal(self, record: Record) -> None:
        self._signals[record] = None
        self._pump()

    def send(self, frame: Frame) -> None:
        if self._write_paused and len(self._queue) % 16 == 15:
            self._queue = deque(queued for queued in self._queue if queued.data is not None)
        self._queue.append(frame)
        self._pump()

    def pause_writing(self) -> None:
        self._write_paused = True

    def resume_writing(self) -> None:
        self._write_paused = False
        # Not at once: uvloop calls this from inside its own write.
        asyncio.get_running_loop().call_soon(self._pump)

    def _pump(self) -> None:
        while not self._write_paused and not self.ended and self._socket and not self._socket.is_closing():
            if self._rest is not None:
                size = _CHUNK if self.tls is None else _TLS_CHUNK
                chunk, self._rest = self._rest[:size], self._rest[size:] or None
                self._write(chunk)
            elif self._signals:
                self._write(prefix(self._signals.popitem()[0], 0))
            elif not self._queue:
                return
            elif (data := self._queue.popleft().data) is not None:
                head = prefix(Record.DATA, len(data))
                if len(data) > _JOINED_UP_TO:
                    self._rest = memoryview(data)
                self._write(head + data if self._rest is None else head)

    def _write(self, data: bytes | memoryview) -> None:
        self._write_raw(data if self.tls is None else self.tls.encrypt(data))

    def _write_raw(self, data: bytes | memoryview) -> None:
        if data and self._socket is not None and not self._socket.is_closing():
            self._socket.write(data)

    # Liveness.

    def keep_alive(self, our_timeout: float, their_timeout: float) -> None:
        """End the connection after `our_timeout` without one byte, and keep the peer from doing so."""
        interval = min(our_timeout, their_timeout) / _BEATS_PER_TIMEOUT
        loop = asyncio.get_running_loop()

        # Silence is counted in beats, not by the clock, so that a pause of our own process is not held
        # against the peer.
        def beat(received: int, silence: float) -> None:
            silence = silence + interval if received == self._received and not self._read_paused else 0.0
            if silence >= our_timeout:
                self.end(f"nothing came from it for {our_timeout:g} s (link_timeout)")
                return
            self._beat = loop.call_later(interval, beat, self._received, silence)
            self.signal(Record.BEAT)

        self._beat = loop.call_later(interval, beat, self._received, 0.0)


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
