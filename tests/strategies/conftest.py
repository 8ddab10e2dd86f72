import copy

import pytest

import asyncfl
from asyncfl import strategies

AVERAGING = ["FedAvg", "FedAvgM", "FedAdam", "FedYogi", "FedAdagrad"]
ALL = [*AVERAGING, "Median", "TrimmedMean", "Krum"]


def _make(name):
    return strategies.Krum(byzantine=0, keep=2) if name == "Krum" else getattr(strategies, name)()


@pytest.fixture(params=ALL)
def make(request):
    """Builds each strategy in turn."""
    return lambda: _make(request.param)


@pytest.fixture(params=AVERAGING)
def make_averaging(request):
    return lambda: _make(request.param)


@pytest.fixture(params=AVERAGING[1:])
def make_optimizer(request):
    return getattr(strategies, request.param)


@pytest.fixture
def step():
    """One round, whose senders are nodes 1, 2, ..."""

    async def run(strategy, old, updates):
        return await strategy(None, asyncfl.Updates(updates, senders=range(1, len(updates) + 1), ldata=old))

    return run


@pytest.fixture
def fold():
    def run(strategy, old, updates):
        folding = strategy.begin_fold(asyncfl.Updates(ldata=old))
        for sender, update in enumerate(updates, 1):
            folding.add(sender, copy.deepcopy(update))
        return folding.result()

    return run
