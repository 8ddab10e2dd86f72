"""The record parser: any bytes in any split give records or our own error."""

from contextlib import suppress
from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from asyncfl.transport import Sink
from asyncfl_tcp.framing import MAGIC, Parser, Record, Violation, prefix


class Collector:
    def __init__(self):
        self.seen = []

    def admit(self, record, length):
        if length > 1000:
            raise Violation("too long")
        return Sink(length)

    def on_record(self, record, body):
        self.seen.append((record, bytes(body)))


def parse(stream, cuts=()):
    collector = Collector()
    parser = Parser(collector)
    edges = [0, *sorted(cut % (len(stream) + 1) for cut in cuts), len(stream)]
    with suppress(Violation):
        for start, end in pairwise(edges):
            parser.feed(memoryview(stream[start:end]))
        collector.seen.append("no violation")
    return collector.seen


records = st.lists(st.tuples(st.sampled_from(Record), st.binary(max_size=40)), max_size=6)
cuts = st.lists(st.integers(0, 400), max_size=12)


def stream_of(sent):
    return MAGIC + b"".join(prefix(record, len(body)) + body for record, body in sent)


@given(records, cuts)
def test_records_arrive_whole_however_the_stream_is_split(sent, cuts):
    assert parse(stream_of(sent), cuts) == [*sent, "no violation"]


@settings(max_examples=200)
@given(records, st.binary(), cuts, st.booleans())
def test_junk_gives_the_same_outcome_in_any_split(sent, junk, cuts, after_records):
    stream = stream_of(sent) + junk if after_records else junk
    assert parse(stream, cuts) == parse(stream)


def test_the_first_wrong_byte_is_enough():
    assert parse(b"G") == [] and parse(b"asy") == ["no violation"]
