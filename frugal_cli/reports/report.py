"""The report that every command returns and writes."""

from dataclasses import InitVar, dataclass, field, fields
from pathlib import Path
from typing import Any

from frugal_cli.reports.notebook import notebook_html
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, absolute, read_own_json
from frugal_cli.runtime.withdrawal import FAILED_REPORT, REPORT, file_version

SCHEMA = 1
PAGE = "report.html"
BIBLIOGRAPHY = "citations.bib"


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a command did: the content of report.json, in JSON's own types.

    A notebook shows it as a page. It can be given wherever a command takes another's folder of results.

    Attributes
    ----------
    schema : int
        The number of the report's format.
    command, version : str
        The command, and the version of frugal that ran it.
    parameters : dict
        Every option, as it was used.
    inputs : list of str
        The files that were read. Data given in memory is listed by its type and a digest of its content.
    outputs : list of str
        The files that were written, relative to `folder`.
    metrics : dict
        The command's numbers.
    warnings, warning_codes : list of str
        Each warning's text, which may be reworded, and its code, which stays.
    resources : dict
        Time, peak memory and energy.
    """

    schema: int
    command: str
    version: str
    parameters: dict[str, Any]
    inputs: list[str]
    outputs: list[str]
    metrics: dict[str, Any]
    warnings: list[str]
    resources: dict[str, Any]
    warning_codes: list[str] = field(default_factory=list)
    # Not a field, so not in report.json: a folder of results may be moved.
    saved_in: InitVar[Path | None] = None

    def __post_init__(self, saved_in: Path | None) -> None:
        folder = saved_in or absolute(self.parameters.get("out", "."))
        vars(self).update(
            _folder=folder, _versions={name: file_version(folder / name) for name in self.outputs}
        )

    @classmethod
    def read(cls, folder: PathLike) -> "Report":
        """The report of an earlier run, from its folder of results or its report.json."""
        path = absolute(folder)
        if path.is_dir():
            path = path / (REPORT if (path / REPORT).exists() else FAILED_REPORT)
        content = read_own_json(path)
        try:
            known = {one.name: content[one.name] for one in fields(cls) if one.name in content}
            return cls(**known, saved_in=path.parent)
        except (TypeError, AttributeError):
            raise InputError(f"{folder} holds no report of frugal's. Give a finished run's folder.") from None

    @property
    def folder(self) -> Path:
        """The folder of results."""
        return Path(vars(self)["_folder"])

    @property
    def failed(self) -> dict[str, str]:
        """Why each failed subject failed. The others' results are saved."""
        return dict(self.metrics.get("failed", {}))

    def path(self, name: str) -> Path:
        """The file of an output, named as in `outputs`, or without its folder or suffix."""
        found = [one for one in self.outputs if one == name]
        found = found or [one for one in self.outputs if one.startswith(f"{name}.")]
        found = found or [one for one in self.outputs if f"{Path(one).name}.".startswith(f"{name}.")]
        # A surface's maps are written under several names.
        for again in ((".func.gii", ".surf.gii"), (".gii",)):
            found = [one for one in found if not one.endswith(again)] or found
        if len(found) != 1:
            problem = "several outputs" if found else "no output"
            raise InputError(
                f"The report has {problem} named {name!r}: {listing(found or self.outputs, 30)}."
            )
        if not self._is_unchanged(found[0]):
            raise InputError(
                f"{self.folder / found[0]} has been replaced or removed since this report was made. "
                "Open the folder's present results with Report.read, or give each run its own folder."
            )
        return self.folder / found[0]

    def load(self, name: str) -> Any:
        """Open an output: an image with nibabel, a table as a DataFrame, .npy as an array, JSON as a dict.

        Examples
        --------
        >>> report.load("subjects")
        >>> report.load("sub-01_score").get_fdata()
        """
        from frugal_cli.reports.outputs import load_output

        return load_output(self.path(name))

    def _is_unchanged(self, name: str) -> bool:
        version = file_version(self.folder / name)
        return version is not None and version == vars(self)["_versions"].get(name)

    def _repr_html_(self) -> str:
        page = (self.folder / PAGE).read_text("utf-8") if self._is_unchanged(PAGE) else None
        return notebook_html(vars(self), self.folder, page)
