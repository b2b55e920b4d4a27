"""Saved state: a JSON file with a format number, and its arrays in an NPZ file beside it."""

import json
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli import __version__
from frugal_cli.io.formats.opening import read_text, require_file
from frugal_cli.runtime import rollback
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import PathLike, absolute, atomic_write, read_own_json, write_json
from frugal_cli.runtime.messages import warn


@dataclass(frozen=True)
class State:
    """`parts` are further arrays, by name, which a state may be copied without."""

    content: dict[str, Any]
    arrays: Mapping[str, Array]
    files: list[Path]
    parts: Mapping[str, Mapping[str, Array]]


def _digest(arrays: Mapping[str, Array]) -> str:
    checksum = 0
    for name, array in arrays.items():
        checksum = zlib.crc32(f"{name}{array.shape}{array.dtype}".encode(), checksum)
        checksum = zlib.crc32(array.ravel(order="K").view(np.uint8).data, checksum)
    return f"{checksum:08x}"


def _array_files(record: Mapping[str, Any]) -> list[str]:
    return [*([record["arrays"]] if "arrays" in record else []), *record.get("parts", {}).values()]


def _write_arrays(output: Callable[[str], Path], stem: str, arrays: Mapping[str, Array]) -> str:
    """Named by its checksum, so that a kill before the JSON file is written leaves the old state whole."""
    name = f"{stem}-{_digest(arrays)}.npz"
    with atomic_write(output(name), durable=True) as file, zipfile.ZipFile(file, "w") as archive:
        for key, array in arrays.items():
            # A bare ZipInfo has a fixed date, so that equal states are equal files.
            with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return name


def _keep_if_of_others(
    path: Path, record: Mapping[str, Any], counted: Callable[[Any], Iterable[str]]
) -> None:
    """A state of other subjects is most often a forgotten --update, and their images may be gone."""
    previous, kept = read_own_json(path), path.parent / rollback.REPLACED
    with suppress(LookupError, TypeError, ValueError, FileNotFoundError, zipfile.BadZipFile):
        if (others := set(counted(previous))) and others.isdisjoint(counted(record)):
            rollback.keep_files([path, *map(path.with_name, _array_files(previous))], kept)
            warn(
                "state-replaced",
                f"{path.name} held {len(others):,} other subject(s), who are not in these results. To add to "
                f"them instead, run again with --update {kept}.",
            )


def save_state(
    output: Callable[[str], Path],
    name: str,
    *,
    kind: str,
    format: int,
    content: Mapping[str, Any],
    arrays: Mapping[str, Array] | None = None,
    parts: Mapping[str, Mapping[str, Array]] | None = None,
    counted: Callable[[Any], Iterable[str]] = lambda _: (),
) -> None:
    """Write `name`.json, after its arrays. `counted` names the subjects in a state's content."""
    record = {"format": format, "kind": kind, "version": __version__, **content}
    if arrays is not None:
        record["arrays"] = _write_arrays(output, name, arrays)
    if parts:
        record["parts"] = {part: _write_arrays(output, f"{name}-{part}", own) for part, own in parts.items()}
    path = output(f"{name}.json")
    _keep_if_of_others(path, record, counted)
    write_json(path, record, durable=True)


@contextmanager
def open_state(source: PathLike, name: str, *, kind: str, newest_format: int) -> Iterator[State]:
    """The state in a folder, or in the JSON file itself. Arrays are read when asked for.

    Build your own objects inside the block: a missing key or a bad value there is reported as damage.
    """
    path = absolute(source)
    if path.is_dir():
        path = path / f"{name}.json"
        if not path.exists():
            raise InputError(f"{path.parent} has no {path.name}. Give the folder where the {kind} was saved.")
    if path.suffix.lower() != ".json" and not require_file(path).lstrip().startswith(b"{"):
        raise InputError(f"{path} is not a saved {kind}. Check the order of the arguments.")
    try:
        content = json.loads(read_text(path))
        if not isinstance(content, dict) or content.get("kind") != kind:
            raise InputError(f"{path} is not a saved {kind}. Give the folder where one was saved.")
        if not 1 <= content["format"] <= newest_format:
            raise InputError(
                f"{path} has format {content['format']}, written by frugal {content.get('version')}; this "
                f"frugal {__version__} reads up to format {newest_format}. Upgrade frugal."
            )
        with ExitStack() as files:
            paths = [path]

            def opened(name: str) -> Mapping[str, Array]:
                paths.append(path.with_name(name))
                require_file(paths[-1])
                return files.enter_context(np.load(files.enter_context(paths[-1].open("rb"))))  # type: ignore[no-any-return]

            arrays = opened(content["arrays"]) if "arrays" in content else {}
            named = content.get("parts", {})
            parts = {part: opened(name) for part, name in named.items() if path.with_name(name).exists()}
            yield State(content, arrays, paths, parts)
    except InputError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"{path} or its arrays are damaged ({error!r}). Restore them, or make them again."
        ) from None
