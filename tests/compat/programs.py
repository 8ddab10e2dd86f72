"""Running PTB-FLA programs in tests, on ports that are free."""

import random
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager

WAIT = 60  # seconds, for what takes milliseconds


@contextmanager
def free_ports(count=8):
    """The first of a run of ports. On Linux they stay reserved meanwhile, for nodes alone to listen on."""
    while True:
        base = random.SystemRandom().randrange(10_000, 32_000)
        with ExitStack() as stack:
            try:
                for port in range(base, base + count):
                    holder = stack.enter_context(socket.socket())
                    holder.bind(("127.0.0.1", port))
                    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            except OSError:
                continue
            if sys.platform != "linux":
                stack.close()
            yield base
            return


def is_free(port):
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def in_threads(program, nodes, *, errors=False):
    """`program(id)` for each id at once. With `errors`, exceptions are results."""
    results = {}

    def run(id):
        try:
            results[id] = program(id)
        except BaseException as error:
            results[id] = error

    threads = [threading.Thread(target=run, args=(id,), daemon=True) for id in range(nodes)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(WAIT)
    for result in results.values():
        if isinstance(result, BaseException) and not errors:
            raise result
    assert len(results) == nodes, f"only these ended: {results}"
    return [results[id] for id in range(nodes)]


@contextmanager
def process(script):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-u", "-W", "ignore:This process", script]  # Python's warning on a fork with threads
    with subprocess.Popen(command, text=True, **pipes) as started:
        try:
            yield started
        finally:
            started.kill()


def client(localData, privateData, msg):
    return (localData + msg) / 2


def server(privateData, msgs):
    return sum(msgs) / len(msgs)
