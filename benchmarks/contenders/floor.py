"""The floor: blocking sockets and buffers made once. No framing, no snapshot, no error handling."""

import socket
import sys
import time

import numpy as np
import workload

size, rounds, clients, port, rank = sys.argv[1], *map(int, sys.argv[2:])
arrays, length = workload.SHAPES[size]
incoming = np.empty(arrays * length, np.float32)


def receive(connection):
    rest = memoryview(incoming).cast("B")
    while rest:
        rest = rest[connection.recv_into(rest) or sys.exit("the connection closed") :]


def serve():
    model = np.empty((arrays, length), np.float32)
    for index in range(arrays):
        model[index] = workload.make_array(size, index)
    flat, stamps = model.reshape(-1), []
    with socket.create_server(("127.0.0.1", port)) as listener:
        connections = [listener.accept()[0] for _ in range(clients)]
    for connection in connections:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for _ in range(rounds):
        for connection in connections:
            connection.sendall(flat)
        flat[:] = 0
        for connection in connections:
            receive(connection)
            flat += incoming
        flat /= clients
        stamps.append(time.perf_counter())
    workload.report(size, list(model), stamps, rounds * len(connections))


def answer():
    while (connection := socket.socket()).connect_ex(("127.0.0.1", port)):
        connection.close()
        time.sleep(0.005)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for _ in range(rounds):
        receive(connection)
        connection.sendall(incoming)


answer() if rank else serve()
