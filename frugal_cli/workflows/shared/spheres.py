"""What `ifme` and `ipga` share: a stack of points that fits the state that --update adds it to."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from frugal_cli.geometry.sphere import AntipodalError
from frugal_cli.io.stacks.sphere_points import PointStack, open_points
from frugal_cli.io.state.spheres import SavedPoints
from frugal_cli.options.ifme import IfmeOptions
from frugal_cli.options.ipga import IpgaOptions
from frugal_cli.runtime.files import absolute
from frugal_cli.runtime.messages import collect_warnings, pass_on
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.updates import Update

_TABLE_SUFFIXES = (".tsv", ".csv", ".txt", ".xlsx")


def update_of(run: Run, saved: SavedPoints) -> Update:
    update = Update(run, saved.files, saved.options, saved.subjects)
    update.recall("feature", "frame", "mask", *["group_by"] * bool(saved.options.get("group")))
    return update


def open_new_points(
    run: Run,
    saved: SavedPoints,
    update: Update,
    options: IfmeOptions | IpgaOptions,
    *,
    set_aside: Sequence[str],
    repeated_ids: bool,
) -> tuple[PointStack, dict[str, Any]]:
    """The points, and the options to save with them."""
    path, mask = absolute(options.stack), options.mask
    if path.is_dir() or path.suffix.lower() in _TABLE_SUFFIXES:
        options = update.inherit(options, "feature")
    options = update.inherit(options, "frame", "kind", "sh_basis")
    with collect_warnings() as notices:
        source = open_points(
            options.stack,
            kind=options.kind,
            sh_basis=options.sh_basis,
            frame=options.frame,
            features=options.feature,
            participants=options.participants,
            mask=mask,
            set_aside=set_aside,
            repeated_ids=repeated_ids,
            voxels=saved.voxels,
            workers=run.workers,
        )
    run.add_inputs(source.stack.files)
    if saved.layout is not None:
        source = replace(source, stack=update.mask(source.stack, saved.layout, saved.shape[0], mask))
    elif source.inside is not None:
        # Images are on the saved voxels by now. What is left to settle is whether their own masks count.
        if mask and (not source.inside.all() or any(one.code == "voxels-left-out" for one in notices)):
            raise update.other_mask(source.stack.layout, mask)
        if update.has_mask:
            source = replace(source, inside=None)
            notices = [one for one in notices if one.code not in ("no-mask", "voxels-left-out")]
    for notice in notices:
        pass_on(notice)
    saved.require_fit(source)
    # An embedding names its own column, and a frame that nobody stated may still be stated later.
    features = [] if source.embedding else source.stack.source.features or saved.options.get("feature")
    masked = update.has_mask if saved.files else bool(mask)
    stated = {"feature": features, "frame": options.frame, "mask": masked}
    return source, {name: value for name, value in stated.items() if value}


def new_rows(update: Update, source: PointStack, rows: Sequence[int]) -> list[int]:
    return update.skip_counted(rows, source.identities, source.stack.ids) if update.is_update else list(rows)


@contextmanager
def refusing_antipodes(source: PointStack, rows: Sequence[int]) -> Iterator[None]:
    """Say which of the `rows` in use has a vector opposite to the mean."""
    try:
        yield
    except AntipodalError as error:
        raise source.antipodal(rows[error.sample or 0], error.element) from None
