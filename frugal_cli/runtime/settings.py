"""The options that every command shares, and the defaults that several do."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`jobs=None` takes the cores that this process may use; `scheduler` is a dask.distributed address."""

    seed: int = 0
    jobs: int | None = None
    force: bool = False
    html: bool = True
    scheduler: str | None = None


DEFAULT_SETTINGS = Settings()


class Default(str):
    """The default of an option that was left out, as opposed to the same word given on purpose."""


GROUP_COLUMN = Default("group")
