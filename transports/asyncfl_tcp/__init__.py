"""The transport for processes and machines: one lasting TCP connection a pair, with mutual TLS."""

from asyncfl_tcp.transport import TcpTransport

__all__ = ["TcpTransport"]
