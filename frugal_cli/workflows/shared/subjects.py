"""The loop over subjects, for a command whose tables gather the work of many runs into one folder."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Protocol, TypeVar

from frugal_cli.runtime.checkpoints import Outcome, finished, run_once
from frugal_cli.runtime.errors import listing
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.spare_cores import spare_cores
from frugal_cli.workflows.shared.run import Run

# More would only wait for the GIL.
_MAX_SPARE_CORES = 7


class _Subject(Protocol):
    @property
    def id(self) -> str: ...


S = TypeVar("S", bound=_Subject)
S_contra = TypeVar("S_contra", contravariant=True)
# Takes a subject and the arrays of `Batch.process`, or None if an earlier run did the work.
# Returns files to list in the report.
Draw = Callable[[S, Any], Iterable[Path]]


class Batch(Protocol[S_contra]):
    """What is the same for every subject. It goes to the workers, so it must pickle."""

    def folder(self, subject: S_contra) -> Path: ...

    def key(self, subject: S_contra) -> str:
        """The `work_key` of all that the subject's results depend on."""

    def is_complete(self, outcome: Outcome) -> bool:
        """If not, an earlier release's work stays in the tables, and is redone when the subject is chosen."""

    def process(self, subject: S_contra) -> tuple[dict[str, Any], Any]:
        """Write into the folder. Returns JSON-like data for the checkpoint, and any arrays to draw from."""


def _process_and_draw(batch: Batch[S], draw: Draw[S] | None, force: bool, spare: int, subject: S) -> Outcome:
    arrays = None

    def work() -> dict[str, Any]:
        nonlocal arrays
        result, arrays = batch.process(subject)
        return result

    with spare_cores(spare):
        folder, key = batch.folder(subject), batch.key(subject)
        outcome = run_once(folder, key, work, force=force, keep=batch.is_complete)
        if draw is None or outcome.error is not None:
            return outcome
        # Figures are no part of the checkpoint, so that a run after one with --no-html can add them.
        return replace(outcome, files=[*outcome.files, *draw(subject, arrays)])


def _finished_subjects(batch: Batch[S], subjects: Iterable[S]) -> list[tuple[S, Outcome]]:
    done, stale = [], []
    for subject in subjects:
        if outcome := finished(batch.folder(subject), batch.key(subject)):
            done.append((subject, outcome))
        elif finished(batch.folder(subject)):
            stale.append(subject.id)
    if stale:
        warn(
            "stale-results",
            "Not in the tables, as their input files, the options or frugal's method have changed since: "
            f"{listing(stale)}. Run the command on them again.",
        )
    return done


@contextmanager
def process_subjects(
    run: Run,
    batch: Batch[S],
    description: str,
    *,
    chosen: Sequence[S],
    everyone: Iterable[S],
    draw: Draw[S] | None = None,
    where: Literal["threads", "processes"] = "threads",
) -> Iterator[list[tuple[S, Outcome]]]:
    """Process the `chosen` subjects that are not finished yet, and yield those of `everyone` that now are.

    `chosen` are this run's share (--participant-label); other runs may have done the rest. Write the tables
    and finish the run inside the block. It holds the folder's lock, so that the last of several runs leaves
    tables, page and report that agree.
    """
    # With fewer subjects than jobs, each has the use of the idle cores.
    spare = 0 if run.settings.scheduler else min(run.jobs // max(len(chosen), 1) - 1, _MAX_SPARE_CORES)
    task = partial(_process_and_draw, batch, draw, run.settings.force, spare)
    mapping = run.workers.map(task, chosen, where=where if len(chosen) > 1 else "threads")
    outcomes = run.record([subject.id for subject in chosen], mapping, description)
    everyone = list(everyone)
    run.account_for({subject.id: batch.folder(subject) for subject in everyone})
    with run.lock():
        failed = run.metrics.get("failed", {})
        done = _finished_subjects(batch, (subject for subject in everyone if subject.id not in failed))
        run.metrics |= {"subjects": len(done), "kept": sum(outcome.kept for outcome in outcomes.values())}
        yield done
