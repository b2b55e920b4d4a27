"""The report that every command returns and writes."""

from dataclasses import dataclass, field
from typing import Any

SCHEMA = 1


@dataclass(frozen=True, kw_only=True)
class Report:
    """The content of report.json, in JSON's own types. `outputs` are relative to the output folder."""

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

    @property
    def failed(self) -> dict[str, str]:
        """Why each failed subject failed. The others' results are saved."""
        return dict(self.metrics.get("failed", {}))
