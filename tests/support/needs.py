"""A missing tool skips a test on a developer's machine, and fails it in CI."""

import importlib
import os
import shutil

import pytest


def missing(what):
    if os.environ.get("CI") and what not in os.environ.get("TESTS_MAY_LACK", "").split():
        pytest.fail(f"{what} is not installed, and CI must test against it", pytrace=False)
    pytest.skip(f"{what} is not installed", allow_module_level=True)


def module(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        return missing(name)


def program(name):
    return shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin") or missing(name)
