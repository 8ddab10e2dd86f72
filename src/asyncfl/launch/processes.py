"""A federation as local processes, one a node. Each runs worker.py, and talks JSON lines over its pipes."""

import json
import math
import os
import queue
import secrets
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import IO, Any

from pydantic import SecretStr

from asyncfl.config import Config
from asyncfl.errors import Error, PeerError, UsageError
from asyncfl.launch.children import Child, describe_exit, shared_cores
from asyncfl.launch.output import unpack_error
from asyncfl.launch.ports import reserve_addresses
from asyncfl.launch.verdict import UNDECIDED_LIMIT, Verdict
from asyncfl.open_files import raise_file_limit
from asyncfl.text import Observer, name_nodes, place

_QUEUED_EVENTS = 4096  # past this, nodes wait for the terminal
_ECHO_LIMIT = 3.0  # seconds to wait for the report of a peer that another node blames
_STOP_LIMIT = 1.5  # seconds between asking nodes to stop and killing them
_NOTICE_AFTER = 10.0
_FILES_PER_NODE = 5


def run_processes(
    app: str, config: Config, options: Mapping[str, Any], observer: Observer, *, as_json: bool
) -> list[Any]:
    """The results in node order, as `present` gives them; None for a node that a quorum did without."""
    _make_room_for(config.nodes)
    with reserve_addresses(config.nodes) as addresses:
        # We see every process end, so no node needs to give up on a peer that is merely slow.
        settings: dict[str, Any] = {"start_timeout": math.inf, "peer_timeout": math.inf}
        settings |= config.model_dump(mode="json", exclude_unset=True) | _secrets(config)
        settings |= {"peers": {node: str(address) for node, address in addresses.items()}}
        launcher = _Launcher(config, observer)
        try:
            for node in range(config.nodes):
                order = {"app": app, "options": dict(options), "as_json": as_json}
                launcher.start(node, {**order, "config": {**settings, "id": node}})
            return launcher.supervise()
        finally:
            launcher.stop_all()


def _secrets(config: Config) -> dict[str, str]:
    """The secrets in the clear, with a fresh one for the run. They travel on a pipe, which `ps` cannot show."""
    given = {name: value.get_secret_value() for name, value in config if isinstance(value, SecretStr)}
    return given | {"secret": secrets.token_hex(32)}


class _Launcher:
    def __init__(self, config: Config, observer: Observer) -> None:
        self._config = config
        self._observer = observer
        self._verdict = Verdict(config.nodes, config.server_id)
        self._events: queue.Queue[dict[str, Any]] = queue.Queue(_QUEUED_EVENTS)
        self._children: dict[int, Child] = {}
        self._starting = set(range(config.nodes))
        self._running = set(range(config.nodes))
        self._places: dict[int, tuple[int, int]] = {}
        self._results: dict[int, Any] = {}
        self._echoes: dict[int, Error] = {}
        self._patience: float | None = None  # when undecided failures and echoes stop waiting

    def start(self, node: int, order: dict[str, Any]) -> None:
        environment = {**shared_cores(self._config.nodes), **os.environ}
        try:
            # -P: a random.py in the user's folder must not replace the standard one for us.
            child = Child([sys.executable, "-P", "-m", "asyncfl.launch.worker"], environment)
        except OSError as error:
            raise Error(f"cannot start a process for node {node}: {error.strerror}", node=node) from None
        self._children[node] = child
        raw = threading.Thread(target=self._read_raw, args=(node, child.process.stderr), daemon=True)
        raw.start()
        threading.Thread(target=self._read_events, args=(node, child, raw), daemon=True).start()
        child.tell(_line(order))

    def _read_events(self, node: int, child: Child, raw: threading.Thread) -> None:
        assert child.process.stdout is not None
        with child.process.stdout as lines:
            for line in lines:
                with suppress(ValueError):  # a killed process may leave half a line
                    self._events.put(json.loads(line))
        raw.join(0.2)  # its last words come first; a process that it started may keep that pipe open
        self._events.put({"type": "exit", "node": node})

    def _read_raw(self, node: int, stream: IO[bytes]) -> None:
        """What libraries and subprocesses write past sys.stdout."""
        with stream:
            while line := stream.readline(1 << 16):
                text = line.decode(errors="replace").rstrip("\r\n")
                self._events.put({"type": "print", "node": node, "stream": "stderr", "text": text})

    def supervise(self) -> list[Any]:
        began, next_notice = time.monotonic(), _NOTICE_AFTER
        while self._running:
            with suppress(queue.Empty):
                self._handle(self._events.get(timeout=0.25))
            if self._patience is not None:
                self._judge(patient=time.monotonic() < self._patience)
            if self._starting and time.monotonic() - began > next_notice:
                text = f"after {next_notice:.0f} s, waiting for {name_nodes(sorted(self._starting))} to load the app"
                self._observer({"type": "notice", "node": None, "warning": False, "text": text})
                next_notice *= 2
        self._judge(patient=False)
        return [self._results.get(node) for node in range(self._config.nodes)]

    def _handle(self, event: dict[str, Any]) -> None:
        node = event["node"]
        match event["type"]:
            case "ready":
                self._stop_waiting_for(node)
            case "result":
                self._results[node] = event["value"]
            case "failed":
                self._failed(node, unpack_error(event["error"]))
            case "exit":
                self._exited(node)
            case kind:
                if kind in ("call", "progress"):
                    self._places[node] = (event["call"], event.get("round", 1))
                self._verdict.observe(event)
                self._observer(event)

    def _stop_waiting_for(self, node: int) -> None:
        """Nodes start their apps together, once all listen, so that no first round begins with retries."""
        if node in self._starting:
            self._starting.remove(node)
            if not self._starting:
                self._tell_all({"type": "go"})

    def _failed(self, node: int, error: Error) -> None:
        if node in self._verdict.failures or node in self._echoes:
            return
        if node in self._starting and type(error) is not Error and error.node is None:
            raise error  # the app cannot be loaded, which is no one node's fault
        echo = type(error) is PeerError and error.peer in self._running
        if echo:
            self._echoes[node] = error
        else:
            self._verdict.add_failure(node, error)
        self._patience = self._patience or time.monotonic() + (_ECHO_LIMIT if echo else UNDECIDED_LIMIT)

    def _exited(self, node: int) -> None:
        child = self._children[node]
        code = child.wait(_STOP_LIMIT)
        self._running.remove(node)
        if node in self._results:
            fate = "has already finished"
        else:
            where = f"in {place(*self._places[node])}" if node in self._places else "before its first call"
            fate = f"ended {where}: {describe_exit(code)}"
            round = self._places[node][1] if node in self._places else None
            self._failed(node, Error(f"node {node} {fate}", node=node, round=round))
        self._stop_waiting_for(node)
        self._tell_all({"type": "ended", "peer": node, "fate": fate, "finished": node in self._results})

    def _judge(self, *, patient: bool) -> None:
        for node, error in list(self._echoes.items()):
            explained = error.peer in self._verdict.failures or error.peer in self._echoes
            if not patient or explained or error.peer not in self._running:
                self._verdict.add_failure(node, self._echoes.pop(node))
        if fatal := self._verdict.judge(patient=patient):
            raise fatal
        if not self._echoes and not self._verdict.undecided:
            self._patience = None

    def _tell_all(self, message: dict[str, Any]) -> None:
        for node in self._running:
            self._children[node].tell(_line(message))

    def stop_all(self) -> None:
        try:
            running = self._running & self._children.keys()
            for node in running:
                self._children[node].terminate()
            for event in self._events_for(_STOP_LIMIT if running else 0):
                if event["type"] == "print":
                    self._observer(event)
                elif event["type"] == "exit":
                    running.discard(event["node"])
                    if not running:
                        break
        finally:
            for child in self._children.values():
                child.kill()

    def _events_for(self, seconds: float) -> Iterator[dict[str, Any]]:
        limit = time.monotonic() + seconds
        with suppress(queue.Empty):
            while (left := limit - time.monotonic()) > 0:
                yield self._events.get(timeout=left)


def _line(message: dict[str, Any]) -> bytes:
    return json.dumps(message, default=str).encode() + b"\n"


def _make_room_for(nodes: int) -> None:
    wanted = _FILES_PER_NODE * nodes + 64
    if (limit := raise_file_limit(wanted)) < wanted:
        raise UsageError(
            f"{nodes} processes need about {wanted} open files, and the limit is {limit}: "
            "raise it with `ulimit -n`, or use --transport memory"
        )
