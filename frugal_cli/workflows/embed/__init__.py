"""ODFs, propagators and shapes as points on spheres, in one frame for all subjects."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from frugal_cli.io.formats.images import ImageFile, open_image, write_image
from frugal_cli.io.formats.tables import as_columns, column_key, write_table
from frugal_cli.io.stacks.sphere_points import EMBEDDING, EMBEDDING_FORMAT
from frugal_cli.io.state.archive import save_state
from frugal_cli.io.study.cohorts import COHORT_TABLE
from frugal_cli.io.study.identifiers import safe_name
from frugal_cli.mri.dwi.gradients import SHELL_GAP
from frugal_cli.mri.dwi.odf import HIGHEST_ORDER, stored_samples
from frugal_cli.mri.volumes import Volume
from frugal_cli.options.embed import EmbedOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.errors import InputError, listing, require_choice
from frugal_cli.runtime.grid import voxel_positions
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.embed import space
from frugal_cli.workflows.embed.inputs import Protocol, SubjectFiles, read_inputs, read_protocol
from frugal_cli.workflows.embed.subject import EmbeddingPlan
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.workflow import workflow

if TYPE_CHECKING:
    from frugal_cli.reports.page import Page

T = TypeVar("T")
Table = dict[str, list[Any]]
_DIFFUSION = ("odf", "eap")
_MASK = "mask.nii.gz"
_SUBJECTS_SHOWN = 8


@dataclass
class _Usable:
    """The subjects whose files have passed every check so far, and the error of each of the others."""

    subjects: list[SubjectFiles]
    failed: dict[str, str] = field(default_factory=dict)

    def each(self, read: Callable[[SubjectFiles], T]) -> Iterator[T]:
        """What `read` gives for each subject. Those whose files it refuses drop out, unless all do."""
        for subject in list(self.subjects):
            try:
                yield read(subject)
            except InputError as error:
                self.subjects.remove(subject)
                self.failed[subject.id] = str(error)
        if not self.subjects:
            raise InputError(next(iter(self.failed.values())))


@workflow(EmbedOptions)
def embed(run: Run, options: EmbedOptions) -> Report:
    """docs/sphere-statistics.md describes the common frame and the outputs."""
    _check_options(options)
    representation = options.representation
    inputs = read_inputs(options.cohort)
    transforms = options.align != "none" and any("from_template" in one.files for one in inputs.subjects)
    usable = _Usable(inputs.having(_needs(representation, bool(options.region), transforms)))
    labels = inputs.labels_of(options.region or [])
    mask = open_image(options.mask).require_3d() if options.mask else None
    run.add_inputs([*inputs.tables, options.mask, *(path for one in usable.subjects for path in one.paths)])
    list(usable.each(lambda one: [open_image(path) for path in one.files.values()]))
    protocols = _read_protocols(usable, representation, options.shell) if representation in _DIFFUSION else {}
    scans = [one.image.grid for protocol in protocols.values() for one in protocol.runs]
    alignment = space.choose_alignment(options.align, transforms, scans, mask)
    choose_voxels = _shape_voxels if representation == "shape" else _field_voxels
    voxels = choose_voxels(usable, alignment, labels, mask, options)
    voxels, order = space.cropped(voxels, inputs.source), _common_order(protocols, options.order)
    plan = EmbeddingPlan(
        representation, alignment, voxels, labels, options.tau, order, run.out, run.settings.force
    )
    run.start(COHORT_TABLE, _MASK, "subjects.tsv")
    done, table = _embed_all(run, plan, usable, protocols)
    run.account_for({one.id: run.out / safe_name(one.id) for one in inputs.subjects})
    _write_tables(run, plan, done, table, protocols)
    return run.finish(_page(run, plan, done, table) if run.settings.html else None)


def _check_options(options: EmbedOptions) -> None:
    if options.order is not None:
        require_choice("--order", str(options.order), map(str, range(2, HIGHEST_ORDER + 1, 2)))
    if options.representation != "shape" and options.tau != EmbedOptions.tau:
        warn("option-ignored", "--tau is for shapes, and has no effect here.")
    if options.representation not in _DIFFUSION and (options.shell or options.order):
        warn("option-ignored", "--shell and --order are for odf and eap, and have no effect here.")
    if options.representation == "tensor" and options.align == "none":
        raise InputError(
            "Tensors that are aligned already need no embedding. Give them to `frugal shrink-fm`."
        )


def _needs(representation: str, by_region: bool, transforms: bool) -> list[str]:
    own = {"odf": ["dwi"], "eap": ["dwi"], "tensor": ["tensor"], "shape": [] if by_region else ["mask"]}
    warped = transforms or representation == "tensor"
    return own[representation] + ["labels"] * by_region + ["from_template"] * warped


def _read_protocols(usable: _Usable, representation: str, shell: float | None) -> dict[str, Protocol]:
    read = partial(read_protocol, one_shell=representation == "odf", shell=shell)
    protocols = dict(usable.each(lambda one: (one.id, read(one))))
    first, *others = (protocol.shells for protocol in protocols.values())
    if any(len(shells) != len(first) or not np.allclose(shells, first, atol=SHELL_GAP) for shells in others):
        found = listing(f"{name} ({listing(map(int, one.shells))})" for name, one in protocols.items())
        warn(
            "b-values-differ",
            f"The subjects' b-values differ, which alone will set their points apart: {found}.",
        )
    return protocols


def _common_order(protocols: dict[str, Protocol], order: int | None) -> int | None:
    if not protocols:
        return None
    least = min(protocols, key=lambda name: protocols[name].order)
    if order is not None and order > protocols[least].order:
        raise InputError(
            f"{least} has too few directions for --order {order}. Use {protocols[least].order} or less."
        )
    return order or protocols[least].order


def _field_voxels(
    usable: _Usable,
    alignment: space.AlignedBy,
    labels: list[int],
    mask: ImageFile | None,
    options: EmbedOptions,
) -> Volume:
    if labels and alignment == "registration":
        raise InputError(
            "--region needs subjects in a common frame. Run `frugal preprocess` first, or give a --mask in "
            "MNI space; or use --align none if the scans are aligned already."
        )
    region = space.at_resolution(space.starting_region(usable.subjects, alignment, mask), options.resolution)
    if not labels and (mask or alignment == "registration"):
        return region
    part: Callable[[SubjectFiles], Volume] = partial(SubjectFiles.structure, labels=labels)
    if not labels and not all("mask" in one.files for one in usable.subjects):
        warn("no-mask", "No mask: using the voxels where most subjects' scans are finite and not zero.")
        part = SubjectFiles.field_of_view
    fractions = usable.each(
        partial(space.partial_volume, voxel_positions(region.grid, region.data), alignment, part)
    )
    return space.majority_mask(region, fractions)


def _shape_voxels(
    usable: _Usable,
    alignment: space.AlignedBy,
    labels: list[int],
    mask: ImageFile | None,
    options: EmbedOptions,
) -> Volume:
    if not labels:
        warn("whole-mask-used", "With no --region, the structure is each subject's whole `mask`.")
    if mask:
        return space.at_resolution(Volume(mask.read_mask(), mask.grid), options.resolution)
    finest = min(
        open_image(one.files["labels" if labels else "mask"]).grid.spacing.min() for one in usable.subjects
    )
    boundaries = usable.each(partial(space.aligned_boundary, alignment, labels))
    return space.box_around(boundaries, options.tau, options.resolution or round(finest, 2))


def _embed_all(
    run: Run, plan: EmbeddingPlan, usable: _Usable, protocols: dict[str, Protocol]
) -> tuple[list[SubjectFiles], Table]:
    """The subjects that succeeded, and the table of their metrics."""
    run.record_failures(usable.failed)
    tasks = [(one, protocols.get(one.id)) for one in usable.subjects]
    work = run.workers.map(plan, tasks, where="processes" if plan.alignment == "registration" else "threads")
    outcomes = run.record([one.id for one in usable.subjects], work, "Subjects")
    done = [one for one in usable.subjects if outcomes[one.id].error is None]
    run.metrics |= {"subjects": len(done), "kept": sum(one.kept for one in outcomes.values())}
    return done, as_columns([{"participant_id": one.id, **outcomes[one.id].result} for one in done])


def _write_tables(
    run: Run, plan: EmbeddingPlan, done: list[SubjectFiles], table: Table, protocols: dict[str, Protocol]
) -> None:
    kind, voxels = plan.representation, int(plan.region.data.sum())
    images = [kind, "peak", "gfa"] if kind in _DIFFUSION else [kind]
    embedding = {"representation": kind, "alignment": plan.alignment, "voxels": voxels}
    if kind in _DIFFUSION:
        directions, radii = stored_samples(kind)
        samples = dict(zip("xyz", directions.T, strict=True))
        write_table(run.output("directions.tsv"), samples | ({} if radii is None else {"radius_mm": radii}))
        b_values = sorted({int(round(shell, -2)) for one in done for shell in protocols[one.id].shells})
        embedding |= {"order": plan.order, "b_values": b_values, "dimension": len(directions)}
    elif kind == "shape":
        embedding |= {"tau": plan.tau, "dimension": voxels}
    run.metrics |= embedding
    write_image(run.output(_MASK), plan.region.data, plan.region.grid)
    write_table(run.output("subjects.tsv"), table)
    if kind != "tensor":
        save_state(run.output, EMBEDDING, kind=EMBEDDING, format=EMBEDDING_FORMAT, content=embedding)
    rows = [
        {"participant_id": one.id, **{image: plan.name(one, image) for image in images}, "mask": _MASK}
        | {name: cell for name, cell in one.columns.items() if column_key(name) not in images}
        for one in done
    ]
    write_table(run.output(COHORT_TABLE), as_columns(rows))


def _page(run: Run, plan: EmbeddingPlan, done: list[SubjectFiles], table: Table) -> "Page":
    from frugal_cli.reports.pages.embed import embed_page

    names = ["peak", "gfa"] if plan.representation in _DIFFUSION else [plan.representation]
    shown = {
        one.id: [open_image(run.out / plan.name(one, name)).read() for name in names]
        for one in done[:_SUBJECTS_SHOWN]
    }
    return embed_page(run.metrics, plan.region, shown, table)
