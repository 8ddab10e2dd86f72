"""A value to bytes: a msgpack tree, followed by the raw buffers that it points to."""

import sys
from collections import OrderedDict
from collections.abc import Callable, Collection
from typing import Any

import msgpack

from asyncfl.buffers import allocate
from asyncfl.errors import CodecError
from asyncfl.wire import records
from asyncfl.wire.tags import TREE_LENGTH, Tag, aligned

_RAW_BYTES_FROM = 1 << 16
_ALWAYS_PLAIN = frozenset({type(None), bool, float})
_COLLECTIONS: dict[type, int] = {
    list: Tag.LIST,
    tuple: Tag.TUPLE,
    set: Tag.SET,
    frozenset: Tag.FROZENSET,
}


def encode(
    value: object, *, prefix: bytes = b"", name: str = "value", max_bytes: int, max_nesting: int
) -> bytes | memoryview:
    """`prefix`, then a snapshot of the value. Errors give the path to the culprit, starting at `name`."""
    walk = _Walk(max_nesting)
    try:
        tree = msgpack.packb(walk.visit(value, 0), unicode_errors="surrogatepass")
    except _Unsendable as error:
        path = "".join(reversed(error.path[-12:])) + ("..." if len(error.path) > 12 else "")
        raise CodecError(f"cannot send {name}{path}: {error}") from None
    except (ValueError, OverflowError) as error:  # one string of 4 GiB or more
        raise CodecError(f"cannot send {name}: {error}") from None

    head: bytes = prefix + TREE_LENGTH.pack(len(tree)) + tree
    start = len(prefix) + aligned(len(head) - len(prefix)) if walk.buffers else len(head)
    size = start + walk.end
    if size > max_bytes:
        raise CodecError(f"cannot send {name}: its {size:,} bytes exceed max_message_bytes ({max_bytes:,})")
    if not walk.buffers:
        return head
    data = allocate(size)
    data[: len(head)] = head
    end = len(head)
    for offset, length, copy_to in walk.buffers:
        data[end : start + offset] = bytes(start + offset - end)  # or an earlier message would show in the gap
        end = start + offset + length
        if length:
            copy_to(data[start + offset : end])
    return data


class _Unsendable(Exception):
    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        self.path: list[str] = []  # innermost first


class _Walk:
    def __init__(self, max_nesting: int) -> None:
        self.max_nesting = max_nesting
        self.buffers: list[tuple[int, int, Callable[[memoryview], None]]] = []
        self.end = 0

    def visit(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind in _ALWAYS_PLAIN or kind is str:
            return value
        if kind is int:
            if -(2**63) <= value < 2**64:
                return value
            return [Tag.BIG_INT, value.to_bytes(value.bit_length() // 8 + 1, "little", signed=True)]
        if kind is bytes:
            return value if len(value) < _RAW_BYTES_FROM else self._raw_bytes(value)
        if kind in _COLLECTIONS:
            return [_COLLECTIONS[kind], self._items(value, depth, lambda index: f"[{index}]")]
        if kind is dict:
            return [Tag.DICT, *self._entries(value, depth)]
        if kind is OrderedDict:
            # A state_dict() keeps its layers' versions in this attribute, and loading depends on them.
            metadata = self.visit(getattr(value, "_metadata", None), depth + 1)
            return [Tag.ORDERED_DICT, *self._entries(value, depth), metadata]
        if vars(kind).get("_is_plain_list"):
            return self.visit(list(value), depth)
        if records.is_registered(kind):
            fields, fields_set = records.take_apart(value)
            names = list(fields)
            values = self._items(fields.values(), depth, lambda index: f".{names[index]}")
            return [Tag.RECORD, kind.__module__, kind.__qualname__, names, values, fields_set]
        try:
            return self._numeric(value, kind)
        except TypeError as error:
            raise _Unsendable(str(error)) from None

    def _items(self, items: Collection[Any], depth: int, step: Callable[[int], str]) -> list[Any]:
        if depth >= self.max_nesting:
            raise _Unsendable(f"it is nested deeper than max_nesting ({self.max_nesting}), or holds itself")
        if _ALWAYS_PLAIN.issuperset(map(type, items)):
            return list(items)
        visited: list[Any] = []
        try:
            for item in items:
                visited.append(self.visit(item, depth + 1))
        except _Unsendable as error:
            error.path.append(step(len(visited)))
            raise
        return visited

    def _entries(self, mapping: dict[Any, Any], depth: int) -> tuple[list[Any], list[Any]]:
        keys = self._items(mapping, depth, lambda index: f".keys()[{index}]")
        return keys, self._items(mapping.values(), depth, lambda index: f"[{list(mapping)[index]!r:.60}]")

    def _raw_bytes(self, value: bytes) -> list[Any]:
        def copy_to(buffer: memoryview) -> None:
            buffer[:] = value

        return [Tag.RAW_BYTES, *self._beside([len(value)], len(value), copy_to)]

    def _numeric(self, value: Any, kind: type) -> list[Any]:
        # A value can only come from a library that the app has imported.
        numpy, torch = sys.modules.get("numpy"), sys.modules.get("torch")
        if numpy is not None and (kind is numpy.ndarray or isinstance(value, numpy.generic)):
            from asyncfl.wire import arrays

            tag = Tag.ARRAY if kind is numpy.ndarray else Tag.SCALAR
            return [tag, *self._beside(*arrays.describe(numpy.asarray(value)))]
        if torch is not None and kind in (torch.Tensor, torch.nn.Parameter):
            from asyncfl.wire import tensors

            return [Tag.TENSOR, *self._beside(*tensors.describe(value))]
        hint = "register it with asyncfl.register" if records.can_register(kind) else "convert it first"
        raise TypeError(f"its type is {kind.__qualname__}; {hint}")

    def _beside(self, described: list[Any], size: int, copy_to: Callable[[memoryview], None]) -> list[Any]:
        offset = aligned(self.end)
        self.buffers.append((offset, size, copy_to))
        self.end = offset + size
        return described
