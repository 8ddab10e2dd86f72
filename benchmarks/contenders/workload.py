"""The job that every contender does: clients return the model as it came, and the server takes the mean."""

import json
import statistics
from itertools import pairwise
from pathlib import Path

import numpy as np

SHAPES = {"tiny": (1, 10), "1MB": (1, 250_000), "45MB": (60, 187_500)}  # arrays, and float32 numbers in each


def make_array(size, index):
    # Small whole numbers, so that the mean of copies is exact, and a misplaced byte shows.
    return (np.arange(index, index + SHAPES[size][1], dtype=np.int32) % 1021).astype(np.float32)


def make_model(size):
    return [make_array(size, index) for index in range(SHAPES[size][0])]


def peak_mib():
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def report(size, model, stamps, updates):
    """`stamps` holds the time at which each round ended, and `updates` how many the server averaged in all."""
    peak = peak_mib()
    right = len(model) == SHAPES[size][0] and all(
        array.dtype == np.float32 and np.array_equal(array, make_array(size, index))
        for index, array in enumerate(model)
    )
    times = [later - earlier for earlier, later in pairwise(stamps)][1:]  # after two rounds of warming up
    milliseconds = statistics.median(times) * 1000 if times else None
    print("RESULT", json.dumps({"ms": milliseconds, "peak_mib": peak, "right": right, "updates": updates}), flush=True)
