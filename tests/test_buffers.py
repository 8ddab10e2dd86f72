import numpy as np

from asyncfl import buffers
from support.codec import to_bytes

SIZE = 3_000_000


def address(buffer):
    return np.frombuffer(buffer, np.uint8).ctypes.data


def test_a_buffer_is_used_again_only_when_nothing_can_see_it():
    buffers.release_idle()
    buffer = buffers.allocate(SIZE)
    first, array = address(buffer), np.ndarray((10,), np.uint8, buffer[64:74])
    array[:] = 7
    del buffer
    other = buffers.allocate(SIZE)
    other[:] = bytes(SIZE)
    assert address(other) != first and (array == 7).all()
    del array
    assert buffers.allocate(SIZE)[64] == 7


def test_what_is_kept_for_reuse_is_bounded():
    held = [buffers.allocate(30 << 20) for _ in range(8)]
    held.clear()
    assert 0 < sum(map(len, buffers._idle)) <= 128 << 20


def test_no_byte_of_an_earlier_message_shows_in_a_later_one():
    padded = np.zeros(SIZE // 16, np.dtype([("a", "u1"), ("b", "f8")], align=True))
    value = [np.zeros(1, np.uint8), padded, np.zeros(3, np.uint8)]
    buffers.release_idle()
    clean = to_bytes(value)
    buffers.allocate(len(clean))[:] = b"\xee" * len(clean)
    assert buffers._idle[-1][0] == 0xEE and to_bytes(value) == clean
