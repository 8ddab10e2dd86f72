"""The transport for nodes that share one loop: the same frames as on TCP, with no socket."""

from asyncfl_memory.transport import MemoryTransport

__all__ = ["MemoryTransport"]
