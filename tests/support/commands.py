"""The `asyncfl` command, run as a user would."""

import json
import os
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
APPS = ROOT / "apps"


def write_app(folder, source, name="app.py"):
    path = folder / name
    path.write_text(textwrap.dedent(source), encoding="utf-8")
    return path


def _command(args):
    return [sys.executable, "-P", "-m", "asyncfl", *map(str, args)]


def _environment(extra):
    return {name: value for name, value in os.environ.items() if not name.startswith("ASYNCFL_")} | (extra or {})


@contextmanager
def started(*args, env=None, **popen):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    options = {**pipes, "encoding": "utf-8", "errors": "replace", **popen}
    with subprocess.Popen(_command(args), env=_environment(env), **options) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process, timeout=150):
    out, err = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def cli(*args, **options):
    with started(*args, **options) as process:
        return finish(process)


def json_of(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def cli_json(*args, **options):
    return json_of(cli(*args, "--json", **options))


def wait_for(condition, seconds=60):
    limit = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < limit, "the condition never held"
        time.sleep(0.01)
    return value


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False
