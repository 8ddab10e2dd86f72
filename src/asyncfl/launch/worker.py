"""One node's process under processes.py. It loads nothing of the command line."""

import asyncio
import json
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import IO, Any, NoReturn

from asyncfl.config import Config
from asyncfl.errors import Error
from asyncfl.launch.app import check_options, identify, load_main
from asyncfl.launch.output import pack_error, present
from asyncfl.launch.running import run_app
from asyncfl.launch.standalone import INTERRUPTED, captured_output, run_interruptibly
from asyncfl.runtime.host import Host
from asyncfl.runtime.node import Node


class _Pipes:
    """Takes over the standard input and output, so that the app can neither read nor disturb them."""

    def __init__(self) -> None:
        self.orders: IO[bytes] = os.fdopen(os.dup(0), "rb")
        self._events = os.dup(1)
        self._lock = threading.RLock()
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        os.dup2(2, 1)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._let_go)

    def _let_go(self) -> None:
        """In a fork, such as a data loader's: the launcher takes the end of this pipe for the node's."""
        if self._events >= 0:
            os.close(self._events)
            self._events = -1
        sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__

    def report(self, event: dict[str, Any]) -> None:
        if self._events < 0:
            return
        data = memoryview(json.dumps(event).encode() + b"\n")
        with self._lock:
            try:
                while data:
                    data = data[os.write(self._events, data) :]
            except OSError:
                _orphaned()

    def follow(self, obey: Callable[[dict[str, Any]], None]) -> None:
        for line in self.orders:
            obey(json.loads(line))
        _orphaned()


def _orphaned() -> NoReturn:
    os._exit(1)


async def _serve(pipes: _Pipes, order: dict[str, Any], node: Node, main: Any, options: dict[str, Any]) -> None:
    loop, go = asyncio.get_running_loop(), asyncio.Event()

    def obey(message: dict[str, Any]) -> None:
        if message["type"] == "go":
            go.set()
        elif node._session.is_open:
            node._session.driver.links.ended(message["peer"], message["fate"], message["finished"])

    def pass_on(message: dict[str, Any]) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(obey, message)

    def failed(error: Error) -> None:
        pipes.report({"type": "failed", "node": node.id, "error": pack_error(error)})

    async with node:
        threading.Thread(target=pipes.follow, args=(pass_on,), daemon=True).start()
        pipes.report({"type": "ready", "node": node.id})
        await go.wait()
        value = present(await run_app(node, main, options, failed), order["as_json"])
    sys.set_int_max_str_digits(0)
    pipes.report({"type": "result", "node": node.id, "value": value})


def main() -> None:
    pipes = _Pipes()
    order = json.loads(pipes.orders.readline())
    config = Config(**order["config"])
    if hasattr(signal, "SIGTTIN"):
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # so that reading the terminal fails, rather than freezing us
    try:
        with captured_output(pipes.report, lambda: config.id):
            app = load_main(order["app"])
            options = check_options(app, order["options"])
            node = Node(config, _host=Host(pipes.report, identify(app, options)))
            run_interruptibly(_serve(pipes, order, node, app, options), lambda: None)
    except Error as error:
        pipes.report({"type": "failed", "node": config.id, "error": pack_error(error)})
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


if __name__ == "__main__":
    main()
