"""The table of nodes that a terminal shows during a run."""

import threading
from dataclasses import dataclass, field
from typing import Any, Self, TextIO

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from asyncfl.text import format_metrics

_ROWS = 16


@dataclass
class _Row:
    call: int = 0
    round: int = 0
    rounds: int = 0
    metrics: dict[str, float] = field(default_factory=dict)


class LiveTable:
    def __init__(self, terminal: TextIO, nodes: int) -> None:
        self._rows = [_Row() for _ in range(nodes)]
        self._lock = threading.Lock()
        self._live = Live(
            console=Console(file=terminal),
            get_renderable=self._render,
            refresh_per_second=8,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    def __enter__(self) -> Self:
        self._live.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._live.stop()

    def print_above(self, text: str) -> None:
        self._live.console.print(Text.from_ansi(text), soft_wrap=True)

    def observe(self, event: dict[str, Any]) -> None:
        if event["node"] is None:
            return
        with self._lock:
            row = self._rows[event["node"]]
            if event["type"] == "call":
                row.call, row.round, row.rounds = event["call"], 0, event["rounds"]
            elif event["type"] == "progress":
                row.round = event["round"]
            elif event["type"] == "metrics":
                row.metrics.update(event["metrics"])

    def _render(self) -> Table:
        table = Table.grid(padding=(0, 2))
        with self._lock:
            # In a large federation, the nodes that log something are the ones to watch.
            shown = sorted(sorted(range(len(self._rows)), key=lambda node: not self._rows[node].metrics)[:_ROWS])
            for node in shown:
                row = self._rows[node]
                call = f"call {row.call}, " if row.call > 1 else ""
                table.add_row(
                    f"node {node}",
                    ProgressBar(max(row.rounds, 1), row.round, width=20),
                    f"{call}round {row.round}/{row.rounds}" if row.call else "starting",
                    Text(format_metrics(row.metrics)),
                )
        if len(self._rows) > _ROWS:
            table.add_row("", f"and {len(self._rows) - _ROWS} more")
        return table
