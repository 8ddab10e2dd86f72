"""What the encoder and the decoder agree on."""

import struct
from enum import IntEnum

TREE_LENGTH = struct.Struct("<Q")
ALIGNMENT = 64  # of raw buffers; maths libraries can round differently at other alignments

# The types that msgpack itself carries exactly.
PLAIN = frozenset({type(None), bool, int, float, str, bytes})


class Tag(IntEnum):
    """The first item of every msgpack array in the tree."""

    LIST = 0
    TUPLE = 1
    SET = 2
    FROZENSET = 3
    DICT = 4
    ORDERED_DICT = 5
    BIG_INT = 6
    RAW_BYTES = 7
    ARRAY = 8
    SCALAR = 9
    TENSOR = 10
    RECORD = 11


def aligned(offset: int) -> int:
    return -(-offset // ALIGNMENT) * ALIGNMENT
