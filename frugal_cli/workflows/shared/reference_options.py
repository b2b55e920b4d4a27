"""The options of a reference, and the checks of the subjects that it is fitted on or applied to."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from frugal_cli.anomaly.calibration import MAX_ALPHA, MIN_ALPHA
from frugal_cli.anomaly.options import DEFAULT_POOLING_MM, ReferenceOptions
from frugal_cli.anomaly.scan import Channels
from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.covariates import define_covariates, with_demographics
from frugal_cli.io.study.derivatives import SCALARS
from frugal_cli.io.study.lesion_rule import read_lesion_rule
from frugal_cli.io.study.scans import ScanFiles, has_transforms, scan_files
from frugal_cli.mri.anat.measures import LABEL_IMAGES
from frugal_cli.options.fit_reference import FittingOptions
from frugal_cli.runtime import limits
from frugal_cli.runtime.errors import InputError, listing, require_choice, require_range
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.updates import Update

PAPER_FEATURES = ("t1w", "fa", "md")
PAPER_COMPONENTS = {"mst": 8, "gmm": 14}
PAPER_ALPHA = 0.02
_QUANTITATIVE = {*SCALARS, "adc", "mk", "ak", "rk", "ndi", "odi", "cbf", "r1", "r2star", "qsm", "mtr"}
_WEIGHTED = {"t1w", "t2w", "t1", "t2", "flair", "pd", "pdw", "swi"}


def subject_files(
    options: ReferenceOptions, cohort: Cohort, *extras: str, contrasts: Sequence[str] = ()
) -> list[ScanFiles]:
    if options.through_transforms and not has_transforms(cohort):
        raise InputError(
            f"The reference was fitted through `frugal preprocess` transforms, and {cohort.path} has no "
            "to_template and from_template. Preprocess these subjects in the same way."
        )
    return scan_files(
        cohort,
        Channels(tuple(options.features), tuple(contrasts)),
        normalize=options.normalize,
        covariates=options.covariates,
        norm_covariates=options.norm_covariates,
        transforms=options.through_transforms,
        extras=extras,
    )


def require_alpha(alpha: float) -> float:
    require_range("--alpha", alpha, MIN_ALPHA, MAX_ALPHA)
    return alpha


def _names(given: Sequence[str]) -> list[str]:
    return [name.casefold() for name in given]


def _features(cohort: Cohort, wanted: Sequence[str] | None) -> list[str]:
    if wanted is None:
        wanted = [name for name in PAPER_FEATURES if cohort.table.find(name) and any(cohort.files(name))]
        if not wanted:
            raise InputError(
                f"{cohort.path} has none of the columns {listing(PAPER_FEATURES)}. Name the columns of "
                f"images with --features; it has: {listing(cohort.table.columns, 30)}."
            )
        if len(wanted) < len(PAPER_FEATURES):
            warn(
                "features-assumed",
                f"Of {listing(PAPER_FEATURES)}, {cohort.path.name} has only {listing(wanted)}; using that.",
            )
    names = _names(wanted)
    limits.require_within("--features", len(names), limits.FEATURES, "features")
    if not names or len({cohort.table.require(name) for name in names}) < len(names):
        raise InputError(f"--features must name different columns, not: {listing(names)}.")
    if numeric := [name for name in names if cohort.table.is_numeric(name)]:
        raise InputError(
            f"{cohort.path}: {listing(numeric)} holds numbers. --features names columns of images."
        )
    return names


def _gain(given: Sequence[str] | None, features: list[str]) -> list[str]:
    """The features in arbitrary units: those named, or else those whose names are not of known quantities."""
    if given is not None:
        for name in _names(given):
            require_choice("--gain", name, [*features, "none"])
        return [name for name in features if name in _names(given)]
    words = {name: set(re.split(r"[\W_]+", name)) for name in features}
    chosen = [name for name in features if not words[name] & _QUANTITATIVE]
    if unknown := [name for name in chosen if not words[name] & _WEIGHTED]:
        warn(
            "gain-assumed",
            f"{listing(unknown)}: taken to be in arbitrary units, so a smooth change over the whole brain "
            "is removed as the scanner's gain. Name the features that have a gain with --gain, or give "
            "--gain none.",
        )
    return chosen


def _components(given: int | str | None, model: str) -> int | None:
    if given is None:
        return PAPER_COMPONENTS[model]
    if str(given).casefold() == "auto":
        return None
    if not str(given).isdecimal():
        raise InputError(f"--components is {given!r}. Give a whole number, or auto.")
    require_range("--components", int(given), 1, limits.COMPONENTS)
    return int(given)


def resolve_options(cohort: Cohort, given: FittingOptions) -> ReferenceOptions:
    """Check the options, and fill in the defaults of Oudoumanessah et al. 2023."""
    model, features = given.model or "mst", _features(cohort, given.features)
    normalize = sorted(_names(given.normalize or []))
    for name in normalize:
        require_choice("--normalize", name, features)
    if given.spatial:
        limits.require_within("--spatial", len(features), limits.SPATIAL_FEATURES, "features")
        if given.score is not None:
            warn("option-ignored", "--spatial has a score of its own, so --score has no effect.")
    spatial_only = {
        "--pooling": given.pooling,
        "--gain": given.gain,
        "--covariates": given.covariates or None,
    }
    for flag, value in spatial_only.items():
        if value is not None and not given.spatial:
            raise InputError(f"{flag} belongs to the spatial reference. Add --spatial, or leave it out.")
    return ReferenceOptions(
        features=features,
        normalize=normalize,
        model=model,
        components=_components(given.components, model),
        alpha=require_alpha(PAPER_ALPHA if given.alpha is None else given.alpha),
        score=given.score or "proximity",
        spatial=given.spatial,
        pooling=given.pooling or DEFAULT_POOLING_MM,
        gain=_gain(given.gain, features) if given.spatial else [],
        through_transforms=given.spatial and has_transforms(cohort),
        covariates=define_covariates(cohort, _names(given.covariates or [])),
        lesion_rule=read_lesion_rule() if given.spatial else None,
    )


def with_norm_covariates(options: ReferenceOptions, controls: Cohort) -> ReferenceOptions:
    """For a spatial reference that has no norms yet, if the controls have structures to learn them from."""
    if not (options.spatial and any(any(controls.optional_files(name)) for name in LABEL_IMAGES)):
        return options
    return replace(options, norm_covariates=with_demographics(controls, options.covariates))


def inherit_options(saved: Update, options: ReferenceOptions, given: FittingOptions) -> ReferenceOptions:
    """A saved model's `options`, which those `given` may repeat but not contradict. Only α may change."""
    same_terms = {
        "spatial": given.spatial or None,
        "gain": given.gain and _gain(given.gain, options.features),
        "components": given.components and (_components(given.components, options.model) or "auto"),
    }
    for name in shaping_options(options):
        saved.option(name, same_terms.get(name, getattr(given, name)), ordered=name == "features")
    return replace(options, alpha=require_alpha(options.alpha if given.alpha is None else given.alpha))


def shaping_options(options: ReferenceOptions) -> dict[str, Any]:
    shaping = options.as_parameters() | {"score": options.score}
    return {name: value for name, value in shaping.items() if name != "alpha"}


def warn_of_mixed_groups(cohort: Cohort, column: str) -> None:
    names = (
        {name.casefold() for name in cohort.table.text(column) if name} if cohort.table.find(column) else ()
    )
    if len(names) > 1:
        warn(
            "mixed-groups",
            f"All of the groups {listing(sorted(names))} are taken as healthy. Name the controls with "
            "--group.",
        )


def check_subjects(
    run: Run, subjects: list[ScanFiles], *, one_grid: bool = False, grid: Grid | None = None
) -> tuple[list[ScanFiles], Grid | None]:
    """The subjects whose headers are sound; the others are recorded as failed.

    With `one_grid` they must share a grid, which is returned: `grid` if given, else the first one's.
    """
    errors, owner = {}, "the reference"
    for subject in subjects:
        run.add_inputs(subject.paths)
        try:
            own = subject.check()
        except InputError as error:
            errors[subject.id] = str(error)
            continue
        if one_grid and grid is None:
            grid, owner = own, subject.id
        elif one_grid and grid is not None and not own.matches(grid):
            message = (
                f"--spatial needs one grid, but {subject.id} has {own.describe()} and {owner} has "
                f"{grid.describe()}. Register all the scans, the controls' too, to one template, or put "
                "them all through `frugal preprocess`."
            )
            if owner != "the reference":
                raise InputError(message)
            errors[subject.id] = message
    run.record_failures(errors, len(subjects))
    return [subject for subject in subjects if subject.id not in errors], grid
