"""Deadlines, which are wall times: sharing them out, and ending long computations at them."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator
from typing import Any

from mfl_games._errors import check_positive

_DEADLINE = contextvars.ContextVar("deadline", default=math.inf)


class OutOfTime(BaseException):
    """Ends the work under ``until``. Like Ctrl-C, it must pass through users' handlers."""


def check_time() -> None:
    if is_past(_DEADLINE.get()):
        raise OutOfTime


@contextlib.contextmanager
def until(deadline: float) -> Iterator[None]:
    """Leave the block at its first ``check_time`` after this wall time, which workers share."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    except OutOfTime:
        pass
    finally:
        _DEADLINE.reset(token)


def deadline_in(max_seconds: float | None) -> float:
    """The wall time at which a user's ``max_seconds`` will be over."""
    limit = math.inf if max_seconds is None else check_positive("max_seconds", max_seconds)
    return time.time() + limit


def seconds_left(deadline: float) -> float:
    return deadline - time.time()


def is_past(deadline: float) -> bool:
    return time.time() > deadline


def part_way(deadline: float, share: float) -> float:
    """The wall time when ``share`` of the time until ``deadline`` will be over."""
    return time.time() + share * seconds_left(deadline)


def share_spent(began: float, deadline: float) -> float:
    return (time.time() - began) / max(deadline - began, 1e-9)


def finished_by(steps: Iterator[Any], deadline: float) -> Any:
    """What a generator of short steps returns, or None if the deadline comes first."""
    try:
        next(steps)
        while not is_past(deadline):
            next(steps)
    except StopIteration as end:
        return end.value
    return None


def schedule(steps: float, deadline: float = math.inf) -> Iterator[float]:
    """Before each step of a training, the share of it that is done: by the steps or the clock."""
    began = time.time()
    for step in range(math.ceil(steps)):
        if (progress := max(step / steps, share_spent(began, deadline))) >= 1:
            return
        yield progress
