"""The time of a round in a star on loopback, against a floor, gloo and Flower. `make bench` runs this."""

import argparse
import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from asyncfl.launch.ports import reserve_addresses

HERE = Path(__file__).resolve().parent
CONTENDERS = HERE / "contenders"
ROUNDS = {"tiny": 1500, "1MB": 300, "45MB": 14}
COLUMNS = ["10 numbers (ms)", "1 MB (ms)", "45 MB (ms)", "server peak at 45 MB (MiB)", "launch to exit (s)"]
TARGETS = ["6", "2.5", "1.4", "350 MiB", "3"]
ASYNCFL = [sys.executable, "-m", "asyncfl"]
# One thread each for the maths libraries, as `asyncfl run` sets it here, so that all are treated alike.
ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **os.environ}


def flower_python(venv):
    python = venv / "bin" / "python"
    if not (venv / "bin" / "flwr").exists():
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "flwr==1.42.0"], check=True)
    return python


def commands(name, size, rounds, clients, scratch, flower_venv):
    if name in ("floor", "gloo", "flower"):
        python = flower_python(flower_venv) if name == "flower" else sys.executable
        return [[python, CONTENDERS / "launch.py", CONTENDERS / f"{name}.py", size, rounds, clients]]
    app = [CONTENDERS / "ours.py", "--nodes", clients + 1, "--set", f"size={size}", "--set", f"rounds={rounds}"]
    if name != "asyncfl+tls":
        return [[*ASYNCFL, "run", *app, *(["--state", scratch] if name == "asyncfl+state" else [])]]
    subprocess.run([*ASYNCFL, "certs", scratch / "certs", "--nodes", str(clients + 1)], check=True, capture_output=True)
    with reserve_addresses(1) as addresses:
        app += ["--peer", f"0={addresses[0]}"]
    return [
        [*ASYNCFL, "node", *app, "--id", id, "--credentials", scratch / f"certs/node-{id}"] for id in range(clients + 1)
    ]


def run_once(name, size, rounds, clients, flower_venv):
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as output:
        lines = commands(name, size, rounds, clients, Path(scratch), flower_venv)
        began = time.perf_counter()
        processes = [subprocess.Popen(map(str, line), env=ENVIRONMENT, stdout=output, stderr=output) for line in lines]
        failed = [process.wait() for process in processes]
        seconds = time.perf_counter() - began
        output.seek(0)
        text = output.read()
    if any(failed) or "RESULT" not in text:
        sys.exit(f"{name} failed at {size}:\n{text}")
    result = json.loads(text.partition("RESULT")[2].splitlines()[0])
    if not result["right"] or result["updates"] != rounds * clients:
        sys.exit(f"{name} gave a wrong result at {size}: {result}")
    return result | {"seconds": seconds}


def measure(name, sizes, clients, flower_venv):
    slow = 3 if name in ("flower", "asyncfl+state") else 1
    runs = {size: run_once(name, size, ROUNDS[size] // slow + 1, clients, flower_venv) for size in sizes}
    row = [runs[size]["ms"] if size in runs else float("nan") for size in ROUNDS]
    peak = runs["45MB"]["peak_mib"] if "45MB" in runs else float("nan")
    launches = [run_once(name, "tiny", 1, clients, flower_venv)["seconds"] for _ in range(3)]
    return [*row, peak, statistics.median(launches)]


def main():
    names = ["floor", "asyncfl", "asyncfl+tls", "asyncfl+state", "gloo", "flower"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--sizes", nargs="+", choices=list(ROUNDS), default=list(ROUNDS))
    parser.add_argument("--clients", type=int, default=4)
    parser.add_argument("--repeats", type=int, default=5, help="for the floor and asyncfl; the others run once")
    parser.add_argument("--flower-venv", type=Path, default=HERE / ".venv-flower")
    options = parser.parse_args()

    for folder in ("src", "transports"):  # as an installed wheel is, even where Python may write no bytecode
        compileall.compile_dir(HERE.parent / folder, quiet=1)
    runs = {name: [] for name in options.only}
    for repeat in range(options.repeats):  # in turns, so that a slow spell of the machine hits both
        for name in options.only:
            if repeat == 0 or name in ("floor", "asyncfl"):
                runs[name].append(measure(name, options.sizes, options.clients, options.flower_venv))
    rows = {name: [statistics.median(column) for column in zip(*each, strict=True)] for name, each in runs.items()}
    cells = {name: [f"{value:.0f}" if value >= 100 else f"{value:.3g}" for value in row] for name, row in rows.items()}
    if {"floor", "asyncfl"} <= rows.keys():
        ratios = [f"{ours / floor:.2f}" for ours, floor in zip(rows["asyncfl"], rows["floor"], strict=True)]
        cells |= {"asyncfl / floor": [*ratios[:3], "", ratios[4]], "target": TARGETS}
    for name, row in {"": COLUMNS, "---": ["---"] * len(COLUMNS), **cells}.items():
        print("|", " | ".join([name, *row]), "|")


if __name__ == "__main__":
    main()
