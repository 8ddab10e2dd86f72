"""What `asyncfl launch` does: one process of a PTB-FLA program for each id."""

import os
import queue
import re
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from asyncfl.errors import Error, UsageError
from asyncfl.launch.children import Child, describe_exit, shared_cores
from asyncfl.open_files import raise_file_limit
from asyncfl.text import Observer, name_nodes

_ENTER_PRESSES = 1000  # then the input ends, so that a program that reads all of it ends too
_QUEUED_LINES = 4096  # past this, the programs wait for the terminal
_LONGEST_LINE = 1 << 16
_AFTER_FAILURE = 5.0  # seconds for the other nodes to end by themselves, and say why
_STOP_LIMIT = 1.5  # seconds between asking them to stop and killing them
_LAST_OUTPUT = 1.0  # seconds to wait on pipes that a node's own children keep open
_FILES_PER_NODE = 4


def choose_ids(size: int, which: str) -> range:
    """`which` is the word id for all the nodes, a range with both its ends such as 5-7, or one id."""
    if size < 1:
        raise UsageError(f"N must be at least 1, not {size}")
    if which.strip().lower() == "id":
        return range(size)
    match = re.fullmatch(r"\s*([0-9]{1,9})(?:-([0-9]{1,9}))?\s*", which)
    if match is None:
        raise UsageError(f"after N comes the word id, for all the nodes, or a range such as 5-7; not {which!r}")
    first, last = int(match[1]), int(match[2] or match[1])
    if not first <= last < size:
        raise UsageError(f"{which} is no range of ids: {size} nodes have ids 0 to {size - 1}, and the lower is first")
    return range(first, last + 1)


def run_script(script: Path, size: int, ids: range, arguments: Sequence[str], observer: Observer) -> None:
    """Run `python SCRIPT size id ARGUMENTS...` for each id, and raise unless all exit with code 0."""
    if not (script.is_file() or (script / "__main__.py").is_file()):
        raise UsageError(f"the script {script} {'is a folder' if script.is_dir() else 'does not exist'}")
    wanted = _FILES_PER_NODE * len(ids) + 64
    if (limit := raise_file_limit(wanted)) < wanted:
        raise UsageError(f"{len(ids)} processes need about {wanted} open files, and `ulimit -n` allows {limit}")
    environment = {"PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8", **shared_cores(len(ids)), **os.environ}
    launch = _Launch(observer)
    try:
        for node in ids:
            launch.start(node, [sys.executable, str(script), str(size), str(node), *arguments], environment)
            if launch.has_failed():  # starting hundreds can take minutes
                break
        launch.supervise()
    finally:
        launch.stop()


class _Launch:
    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._events: queue.Queue[dict[str, Any]] = queue.Queue(_QUEUED_LINES)
        self._children: dict[int, Child] = {}
        self._running: set[int] = set()
        self._open_pipes = 0
        self._failures: dict[int, int] = {}  # exit codes, in the order in which they came

    def start(self, node: int, command: list[str], environment: dict[str, str]) -> None:
        try:
            child = self._children[node] = Child(command, environment)
        except OSError as error:
            raise Error(f"cannot start a process for node {node}: {error.strerror}", node=node) from None
        process = child.process
        assert process.stdin is not None
        child.tell(b"\n" * _ENTER_PRESSES)
        with suppress(OSError):
            process.stdin.close()
        for name, pipe in (("stdout", process.stdout), ("stderr", process.stderr)):
            threading.Thread(target=self._read, args=(node, name, pipe), daemon=True).start()
            self._open_pipes += 1
        threading.Thread(target=self._await_exit, args=(node, child), daemon=True).start()
        self._running.add(node)

    def _read(self, node: int, name: str, pipe: IO[bytes]) -> None:
        with pipe:
            while line := pipe.readline(_LONGEST_LINE):
                # Of a progress bar, only its last state.
                text = line.decode(errors="replace").rstrip("\r\n").rpartition("\r")[2]
                self._events.put({"type": "print", "node": node, "stream": name, "text": text})
        self._events.put({"type": "closed"})

    def _await_exit(self, node: int, child: Child) -> None:
        self._events.put({"type": "exit", "node": node, "code": child.process.wait()})

    def has_failed(self) -> bool:
        """Also shows the output so far."""
        for _ in range(self._events.qsize()):
            self._handle(self._events.get())
        return bool(self._failures)

    def supervise(self) -> None:
        while self._running and not self._failures:
            with suppress(queue.Empty):  # an endless wait would miss a signal that comes to another thread
                self._handle(self._events.get(timeout=0.25))
        if not self._failures:
            return
        self._await_exits(_AFTER_FAILURE)
        (first, code), *others = self._failures.items()
        message = f"node {first} failed: {describe_exit(code)}"
        if others:
            message += f". So did {name_nodes(sorted(node for node, _ in others))}"
        if self._running:
            message += f". Stopped {name_nodes(sorted(self._running))}"
        raise Error(message, node=first)

    def stop(self) -> None:
        try:
            for node in self._running:
                self._children[node].terminate()
            self._await_exits(_STOP_LIMIT)
        finally:
            for child in self._children.values():
                child.kill()
        patience = _LAST_OUTPUT  # spent only on waiting, so that a slow terminal loses nothing
        with suppress(queue.Empty):
            while self._open_pipes and patience > 0:
                began = time.monotonic()
                event = self._events.get(timeout=patience)
                patience -= time.monotonic() - began
                self._handle(event)

    def _await_exits(self, seconds: float) -> None:
        limit = time.monotonic() + seconds
        with suppress(queue.Empty):
            while self._running and (left := limit - time.monotonic()) > 0:
                self._handle(self._events.get(timeout=left))

    def _handle(self, event: dict[str, Any]) -> None:
        if event["type"] == "print":
            self._observer(event)
        elif event["type"] == "closed":
            self._open_pipes -= 1
        else:
            self._running.discard(event["node"])
            if event["code"]:
                self._failures[event["node"]] = event["code"]
