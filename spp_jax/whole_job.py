"""One bar and one estimate for a job of several stages."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from spp_jax.progress import WorkClock, progress_display, stage_of_job, work_clock

# A stage is timed for so long before its own pace is believed.
_SECONDS_TO_KNOW_PACE = 2.0


class Stage(NamedTuple):
    steps: int
    # Of a step, in any unit that the job's stages share. It serves until the stage is timed.
    cost: float


def about(seconds: float) -> str:
    """A time as roughly as an estimate deserves.

    >>> about(8), about(200), about(7500)
    ('under a minute', 'about 3 min', 'about 2 h 5 min')
    """
    hours, minutes = divmod(round(seconds / 60), 60)
    if seconds < 60:
        return "under a minute"
    return f"about {hours} h {minutes} min" if hours else f"about {minutes} min"


class _Job:
    def __init__(
        self, plan: Mapping[str, Stage], clock: WorkClock, show: Callable[[float, str], None]
    ) -> None:
        self._plan, self._clock, self._show = plan, clock, show
        self._done, self._timed = Counter[str](), Counter[str]()
        self._seconds = dict.fromkeys(plan, 0.0)
        self._seconds_per_cost: float | None = None

    def _pace(self, title: str) -> float | None:
        is_known = self._seconds[title] >= _SECONDS_TO_KNOW_PACE
        return self._seconds[title] / self._timed[title] if is_known else None

    def _report(self, title: str) -> None:
        left = {name: max(0, stage.steps - self._done[name]) for name, stage in self._plan.items()}
        whole = sum(steps * cost for steps, cost in self._plan.values())
        share = 1 - sum(left[name] * cost for name, (_, cost) in self._plan.items()) / whole
        if title in self._plan and (pace := self._pace(title)):
            self._seconds_per_cost = pace / self._plan[title].cost
        estimate = ""
        if usual := self._seconds_per_cost:
            paces = {
                name: self._pace(name) or cost * usual for name, (_, cost) in self._plan.items()
            }
            estimate = f", {about(sum(left[name] * paces[name] for name in left))} left"
        self._show(share, f"{share:.0%}{estimate} ({title})")

    def stage(self, title: str, done: int) -> Callable[[int], None]:
        """The first step is not timed: it waits for everything to start."""
        self._done[title], last = max(self._done[title], done), None

        def advance(steps: int) -> None:
            nonlocal last
            self._done[title] += steps
            if last is not None and title in self._plan:
                self._timed[title] += steps
                self._seconds[title] += self._clock.since(last)
            last = time.monotonic()
            self._report(title)

        return advance


@contextmanager
def whole_job(title: str, plan: Mapping[str, Stage]) -> Iterator[None]:
    """Within it, progress bars are the stages of one. `plan` has them by their titles."""
    with work_clock() as clock, progress_display(title) as show:
        token = stage_of_job.set(_Job(plan, clock, show).stage)
        try:
            yield
        finally:
            stage_of_job.reset(token)
