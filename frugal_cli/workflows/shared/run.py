"""One run of a command: its output folder, workers, warnings and report."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from threadpoolctl import threadpool_limits

from frugal_cli import __version__
from frugal_cli.io.study.identifiers import safe_name
from frugal_cli.reports.report import BIBLIOGRAPHY, PAGE, SCHEMA, Report
from frugal_cli.runtime import limits, rollback, stand_ins, withdrawal
from frugal_cli.runtime.allocation import default_jobs
from frugal_cli.runtime.checkpoints import CHECKPOINT, Outcome, remove_results, work_key
from frugal_cli.runtime.errors import InputError, listing, require_range
from frugal_cli.runtime.files import (
    PathLike,
    absolute,
    file_lock,
    read_own_json,
    remove_abandoned,
    to_plain,
    write_json,
    write_text,
)
from frugal_cli.runtime.inventory import EDITED, OWN, UNSURE, Inventory
from frugal_cli.runtime.messages import collect_warnings, log, warn
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.resources import Meter
from frugal_cli.runtime.settings import Settings
from frugal_cli.runtime.withdrawal import FAILED_REPORT, LEDGER, REPORT
from frugal_cli.runtime.workers import Workers

if TYPE_CHECKING:
    from frugal_cli.reports.page import Page

PUBLISHABLE = "publishable"
_NO_EFFECT = ("out", "jobs", "scheduler", "force")
_enclosing_meter: ContextVar[Meter | None] = ContextVar("enclosing_meter", default=None)


def _is_own(name: str) -> bool:
    """Whether a file is in the run's own inventory. Any other folder is a subject's or a step's."""
    return "/" not in name.removeprefix(f"{PUBLISHABLE}/")


class Run:
    """The frame of every workflow, which `@workflow` enters and leaves.

    run.add_inputs(...)            # read headers and tables; refuse bad input
    run.start("subjects.tsv")      # the folder is touched only from here on
    write_table(run.output("subjects.tsv"), ...)
    run.metrics["subjects"] = ...
    return run.finish(page if run.settings.html else None)
    """

    def __init__(self, command: str, out: PathLike, settings: Settings, arguments: Mapping[str, Any]) -> None:
        require_range("--seed", settings.seed, 0, 2**32 - 1)
        self.jobs = default_jobs(command) if settings.jobs is None else settings.jobs
        require_range("--jobs", self.jobs, 1, limits.JOBS)
        self.command = command
        self.out = absolute(out)
        self.settings = settings
        self.parameters = {name: value for name, value in arguments.items() if name != "settings"}
        self.parameters |= asdict(settings) | {"jobs": self.jobs}
        self.metrics: dict[str, Any] = {}
        self._inputs: dict[Path, Path] = {}
        self._outputs: dict[str, None] = {}
        self._updated: list[Path] = []
        self._ledger = self.out / LEDGER
        # What is entered here is closed when the run ends.
        self.cleanup = ExitStack()
        self._locked = False
        self._key: str | None = None
        self._withdrawn: withdrawal.Withdrawn | None = None
        # Whether finished work outlasts an interruption. `record` sets it.
        self.resumes = False

    def __enter__(self) -> Self:
        self._check_folder()
        if (self.out / REPORT).exists() or (self.out / FAILED_REPORT).exists():
            rollback.confirm_update(self.out)
        else:
            rollback.undo_update(self.out)
        with ExitStack() as cleanup:
            self.meter = Meter(_enclosing_meter.get())
            cleanup.callback(self.meter.stop)
            cleanup.callback(_enclosing_meter.reset, _enclosing_meter.set(self.meter))
            self.warnings = cleanup.enter_context(collect_warnings(forward=True))
            cleanup.enter_context(threadpool_limits(1))
            self.workers = Workers(self.jobs, self.settings.scheduler, self.meter)
            cleanup.callback(self.workers.close)
            self.cleanup = cleanup.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.cleanup.close()
        if isinstance(error, InputError) and self._withdrawn:
            self._withdrawn.restore_if_true()
        withdrawal.withdraw_incomplete(self.out)
        if isinstance(error, KeyboardInterrupt) and self.resumes:
            without = ", without --force," if self.settings.force else ""
            error.add_note(f"Finished work is kept: run the same command again{without} to go on.")

    def _check_folder(self) -> None:
        existing = next(place for place in (self.out, *self.out.parents) if os.path.lexists(place))
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"{existing} is not a folder that can be written to. Choose another --out.")
        records = (self._ledger, self.out / REPORT, self.out / FAILED_REPORT)
        owner = next(filter(None, (read_own_json(path).get("command") for path in records)), None)
        if owner is None and (other := next(filter(Path.exists, records[1:]), None)):
            raise InputError(f"{other} was not written by frugal. Move it, or choose another --out.")
        if owner not in (None, self.command):
            raise InputError(f"{self.out} holds the results of `frugal {owner}`. Choose another --out.")

    def add_inputs(self, paths: Iterable[PathLike | None]) -> None:
        """List files in the report, and protect them from being overwritten."""
        for path in paths:
            if path is not None:
                given = absolute(path)
                real = given.resolve()
                self._inputs.setdefault(real, real if stand_ins.is_stand_in(given) else given)

    def add_saved_state(self, files: Iterable[Path]) -> None:
        """A saved state is an input, unless it is in the output folder and will be replaced.

        In that case the next run restores it, if this one ends before writing its report.
        """
        for path in files:
            if path.parent.resolve() == self.out.resolve():
                self._updated.append(self.out / path.name)
            else:
                self.add_inputs([path])

    def _output_path(self, name: str) -> Path:
        path = self.out / name
        if path.resolve() in self._inputs:
            raise InputError(f"{path} is an input and would be overwritten. Choose another --out.")
        return path

    def unchanged(self, subjects: object, tables: Iterable[Path], revision: int) -> Report | None:
        """The earlier report, if its run had these inputs, options and method, and its outputs are all there.

        `subjects` stands for what matters in the `tables`, whose other rows may change. The report is
        touched, so that Make sees it as new.
        """
        options = {name: value for name, value in self.parameters.items() if name not in _NO_EFFECT}
        files = sorted(set(self._inputs.values()) - set(tables))
        self._key = work_key(files, [options, subjects], revision=revision)
        earlier = read_own_json(self.out / REPORT)
        if self.settings.force or not earlier or read_own_json(self._ledger).get("key") != self._key:
            return None
        if not all((self.out / name).is_file() for name in earlier["outputs"]):
            return None
        log.info("Nothing has changed since the last run into %s; --force redoes it.", self.out)
        for code, text in zip(earlier["warning_codes"], earlier["warnings"], strict=True):
            warn(code, text)
        (self.out / REPORT).touch()
        return Report.read(self.out)

    def start(self, *planned_outputs: str) -> None:
        """Claim the folder, once the inputs have passed their checks. An earlier report is withdrawn."""
        pages = (PAGE, BIBLIOGRAPHY) if self.settings.html else ()
        for name in (REPORT, *pages, *planned_outputs):
            self._output_path(name)
        try:
            self._ledger.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.out} cannot be made ({error.strerror}). Choose another --out.") from None
        with self.lock():
            self._check_folder()
            inventory = self._inventory()
            if not inventory.record.exists():
                inventory.enter(self._inventory_of_earlier_release())
            for name in (*pages, *planned_outputs):
                if "/" not in name and self.out / name not in self._updated:
                    inventory.require_free(name)
            if not read_own_json(self._ledger):
                write_json(self._ledger, {"command": self.command})
            (self.out / FAILED_REPORT).unlink(missing_ok=True)
            self._withdrawn = withdrawal.set_aside(self.out) or self._withdrawn
            withdrawal.withdraw_reports_listing(self.out)
            if self._updated:
                rollback.keep_files(self._updated, self.out / rollback.BEFORE_UPDATE)
        remove_abandoned(self.out)

    def _inventory(self) -> Inventory:
        """Of the top-level files. A subject's folder has its own, and so has a step that is run within."""
        return Inventory(self.out, self._ledger.with_name("files.json"))

    def _inventory_of_earlier_release(self) -> dict[str, str]:
        """Those releases listed their files only as a run ended, so one that was killed left others."""
        record = next(filter(Path.exists, (self._ledger, self.out / REPORT, self.out / FAILED_REPORT)), None)
        if record is None:
            return {}
        listed, ended = read_own_json(record).get("outputs", []), record.stat().st_mtime_ns
        killed = not any((self.out / name).exists() for name in (REPORT, FAILED_REPORT))
        entries = {}
        for path in filter(Path.is_file, self.out.iterdir()):
            if path.name in listed:
                entries[path.name] = OWN if path.stat().st_mtime_ns <= ended else EDITED
            elif killed and path.stat().st_mtime_ns >= ended:
                entries[path.name] = UNSURE
        return entries

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Hold this while rewriting tables that other processes in the same folder also write."""
        outer, self._locked = self._locked, True
        try:
            with nullcontext() if outer else file_lock(self.out / ".frugal" / "lock"):
                yield
        finally:
            self._locked = outer

    def output(self, name: str) -> Path:
        """The path to write an output to, now listed in the report. A user's file there is refused."""
        path = self._output_path(name)
        if _is_own(name) and name not in self._outputs:
            with self.lock():
                inventory = self._inventory()
                if path in self._updated:
                    inventory.enter({one.name: OWN for one in self._updated})
                inventory.claim(name)
        self._outputs[name] = None
        return path

    def record_failures(self, errors: Mapping[str, str], subjects: int | None = None) -> None:
        """The others go on, and the command exits with 1. If all `subjects` failed, the input is unusable."""
        if subjects and len(errors) == subjects:
            name, error = next(iter(errors.items()))
            others = f" The other {subjects - 1} subject(s) cannot be used either." if subjects > 1 else ""
            raise InputError(f"{name}: {error}{others}")
        for name, error in errors.items():
            self.metrics.setdefault("failed", {})[name] = error
            warn("subject-failed", f"{name} failed: {error}")

    def record(
        self, names: Sequence[str], outcomes: Iterable[Outcome], description: str
    ) -> dict[str, Outcome]:
        """Wait for each subject's outcome, and list its files or its failure."""
        self.resumes = True
        done = dict(zip(names, track(outcomes, description, len(names)), strict=True))
        self.record_failures(
            {name: one.error for name, one in done.items() if one.error is not None}, len(done)
        )
        for outcome in done.values():
            self._outputs |= dict.fromkeys(path.relative_to(self.out).as_posix() for path in outcome.files)
        return done

    def account_for(self, folders: Mapping[str, Path]) -> None:
        """Given each subject's folder, clear those of the failed, and name the folders of anyone else."""
        for name in self.metrics.get("failed", {}):
            # A subject that failed in an earlier step of this run is not among the `folders`.
            remove_results(folders.get(name, self.out / safe_name(name)))
        places = (f"*/{CHECKPOINT}", f"sub-*/ses-*/{CHECKPOINT}")
        found = {path.parent for place in places for path in self.out.glob(place)}
        if others := sorted(found - set(folders.values())):
            names = listing(folder.relative_to(self.out).as_posix() for folder in others)
            warn("earlier-subjects", f"In {self.out} from an earlier run, and no part of this one: {names}.")

    def finish(self, page: "Page | None" = None) -> Report:
        """Write the page, then the report: report.failed.json if subjects failed, so Make tries again."""
        if page is not None:
            write_text(self.output(PAGE), page.render(self._report()))
            write_text(self.output(BIBLIOGRAPHY), page.bibliography())
        with self.lock():
            withdrawal.discard(self.out)
            self._remove_outdated()
            # Another run in this folder may have removed a subject's file since this one listed it.
            self._outputs = {name: None for name in self._outputs if (self.out / name).exists()}
            report = self._report()
            write_json(self.out / (FAILED_REPORT if report.failed else REPORT), asdict(report))
            rollback.confirm_update(self.out)
        return report

    def _report(self) -> Report:
        return Report(
            schema=SCHEMA,
            command=self.command,
            version=__version__,
            parameters=stand_ins.as_given(to_plain(self.parameters)),
            inputs=stand_ins.as_given(to_plain(list(self._inputs.values()))),
            outputs=list(self._outputs),
            metrics=stand_ins.as_given(to_plain(self.metrics)),
            warnings=[str(notice) for notice in self.warnings],
            warning_codes=[notice.code for notice in self.warnings],
            resources=to_plain(self.meter.read()),
            saved_in=self.out,
        )

    def _remove_outdated(self) -> None:
        """An earlier run's top-level outputs that this run did not renew would pass for its results."""
        current = list(filter(_is_own, self._outputs))
        files = filter(Path.is_file, self.out.iterdir())
        inputs = [path.name for path in files if path.resolve() in self._inputs]
        inventory = self._inventory()
        inventory.remove_all(but={*current, *inputs})
        inventory.seal(current)
        write_json(self._ledger, {"command": self.command, "key": self._key})
