from asyncfl.wire.decoder import decode
from asyncfl.wire.encoder import encode


def to_bytes(value, max_bytes=2**32, max_nesting=64):
    return bytes(encode(value, max_bytes=max_bytes, max_nesting=max_nesting))


def from_bytes(data, max_nesting=64):
    return decode(memoryview(bytearray(data)), max_nesting=max_nesting)


def round_trip(value):
    return from_bytes(to_bytes(value))
