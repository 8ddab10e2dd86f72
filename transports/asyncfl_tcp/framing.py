"""Cuts a stream of bytes into records. No I/O."""

from enum import IntEnum
from typing import Protocol

from asyncfl.transport import Sink

MAGIC = b"asyncfl\n"
PREFIX_SIZE = 8
SINK_FROM = 1 << 20


class Record(IntEnum):
    HELLO = 1
    CHALLENGE = 2
    PROOF = 3
    WELCOME = 4
    REFUSAL = 5
    DATA = 6
    BEAT = 7
    PING = 8
    PONG = 9


_RECORDS = {int(record): record for record in Record}


class Violation(Exception):
    """The other end does not follow the protocol."""


def prefix(record: Record, length: int) -> bytes:
    return (length << 8 | record).to_bytes(PREFIX_SIZE, "little")


class Consumer(Protocol):
    def admit(self, record: Record, length: int) -> Sink:
        """Room for a record's body, or a Violation before anything is allocated."""

    def on_record(self, record: Record, body: memoryview) -> None: ...


class Parser:
    def __init__(self, consumer: Consumer) -> None:
        self._consumer = consumer
        self._magic = MAGIC  # what is still due of it
        self._prefix = b""
        self._record = Record.DATA
        self._sink: Sink | None = None
        self.remaining = 0  # of the body in progress

    def feed(self, data: memoryview) -> None:
        if self._magic:
            start = bytes(data[: len(self._magic)])
            if not self._magic.startswith(start):
                raise Violation("it does not speak asyncfl")
            self._magic, data = self._magic[len(start) :], data[len(start) :]
        while data:
            if self._sink is None:
                count = PREFIX_SIZE - len(self._prefix)
                self._prefix += data[:count]
                if len(self._prefix) == PREFIX_SIZE:
                    self._begin()
            else:
                space = self._sink.space()
                count = min(len(space), len(data))
                space[:count] = data[:count]
                self.wrote(count)
            data = data[count:]

    def space(self) -> memoryview:
        """While `remaining` is above 0, the body can be received straight into this."""
        assert self._sink is not None
        return self._sink.space()

    def wrote(self, count: int) -> None:
        assert self._sink is not None
        self._sink.wrote(count)
        self.remaining -= count
        if not self.remaining:
            sink, self._sink = self._sink, None
            self._consumer.on_record(self._record, sink.finish())

    def abandon(self) -> None:
        sink, self._sink, self.remaining = self._sink, None, 0
        if sink is not None:
            sink.abandon()

    def _begin(self) -> None:
        word, self._prefix = int.from_bytes(self._prefix, "little"), b""
        if word & 0xFF not in _RECORDS:
            raise Violation("it sent a record of an unknown type")
        self._record, length = _RECORDS[word & 0xFF], word >> 8
        self._sink = self._consumer.admit(self._record, length)
        self.remaining = length
        if not length:
            self.wrote(0)
