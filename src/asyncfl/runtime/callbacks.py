"""Calling the app's code: async functions on the loop, plain ones in a thread, one at a time."""

import asyncio
import contextvars
import functools
import inspect
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from asyncfl.errors import AppError
from asyncfl.runtime.driver import Driver

INTERRUPTED: Any = object()


class Callback:
    def __init__(self, function: Callable[..., Any], role: str) -> None:
        self.function = function
        self.role = role  # as in "its <role> raised ValueError"
        inner = function
        while isinstance(inner, functools.partial):
            inner = inner.func
        self.is_async = inspect.iscoroutinefunction(inner) or inspect.iscoroutinefunction(type(inner).__call__)
        owner = inner if hasattr(inner, "state_dict") else getattr(inner, "__self__", None)
        stateful = hasattr(owner, "state_dict") and hasattr(owner, "load_state_dict")
        self.state_owner: Any = owner if stateful else None


def is_interrupt(error: BaseException) -> bool:
    """A CancelledError is the app's own fault if nobody cancelled the node, as when it awaits a cancelled task."""
    if isinstance(error, asyncio.CancelledError):
        task = asyncio.current_task()
        return task is None or task.cancelling() > 0
    return isinstance(error, KeyboardInterrupt)


def blame(error: BaseException, role: str, node: int, round: int, where: str) -> AppError:
    fate = f"failed {where}: its {role} raised {type(error).__name__}"
    text = str(error)
    blamed = AppError(f"node {node} {fate}{': ' + text if text else ''}", node=node, round=round or None)
    blamed._fate = fate
    blamed.__cause__ = error
    return blamed


async def call(driver: Driver, callback: Callback, args: tuple[Any, ...]) -> Any:
    """The callback's result, or INTERRUPTED if the driver had no more use for it."""
    in_thread = not callback.is_async

    def interrupt() -> None:
        # A thread cannot be stopped, so it is left behind only if the node will call nothing else.
        if not scope.expired() and (driver.failure is not None or not in_thread):
            scope.reschedule(0)

    idle = driver.interrupt
    try:
        async with asyncio.timeout(None) as scope:
            driver.interrupt = interrupt
            if callback.is_async:
                return await callback.function(*args)
            result = await _in_thread(driver, callback.function, args)
            in_thread = False
            return await result if inspect.isawaitable(result) else result
    except TimeoutError:
        if scope.expired():
            return INTERRUPTED
        raise
    finally:
        driver.interrupt = idle


async def _in_thread(driver: Driver, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    loop = asyncio.get_running_loop()
    outcome: asyncio.Future[tuple[Any, BaseException | None]] = loop.create_future()

    def settle(result: Any, error: BaseException | None) -> None:
        if not outcome.done():
            outcome.set_result((result, error))

    def run() -> None:
        result, error = None, None
        try:
            result = function(*args)
        except BaseException as raised:
            error = raised
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(settle, result, error)

    # A daemon, unlike an executor's threads, so that a callback in training cannot hold up a failed run.
    name = f"asyncfl-node-{driver.config.id}"
    threading.Thread(target=contextvars.copy_context().run, args=(run,), name=name, daemon=True).start()
    driver.host.in_thread(driver.config.id, True)
    try:
        result, error = await outcome
    finally:
        driver.host.in_thread(driver.config.id, False)
    if error is not None:
        raise error
    return result
