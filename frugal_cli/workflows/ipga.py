"""Principal geodesic analysis of points on spheres, and classification by their scores."""

import itertools

import numpy as np

from frugal_cli.geometry import sphere
from frugal_cli.geometry.sphere.pga import METHODS, SPARE_COMPONENTS, IncrementalPGA, PgaFit
from frugal_cli.inference.statistics.sphere_classification import classify, held_out
from frugal_cli.io.formats.tables import as_columns, write_table
from frugal_cli.io.stacks.sphere_points import PointStack
from frugal_cli.io.state.spheres import SavedPoints, read_saved, write_saved
from frugal_cli.io.study.groups import require_independent
from frugal_cli.options.ipga import IpgaOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing, require_range
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.progress import track
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.spheres import new_rows, open_new_points, refusing_antipodes, update_of
from frugal_cli.workflows.shared.workflow import workflow

_DEFAULT_COMPONENTS = 10
_MODE_SDS = 2
_MIN_IN_GROUP = 3
_RATES = ("accuracy", "sensitivity", "specificity")


@workflow(IpgaOptions)
def ipga(run: Run, options: IpgaOptions) -> Report:
    """With `update`, `components` and `kind` default to the saved ones.

    docs/sphere-statistics.md describes the outputs.
    """
    saved = read_saved(options.update, "ipga")
    update = update_of(run, saved)
    count = options.components or (
        int(saved.array("counts", (3,))[2]) if saved.files else _DEFAULT_COMPONENTS
    )
    _check_options(options, count)
    method, groups = options.method, options.groups
    # Rows of one person on both sides of a split would inflate the accuracy.
    source, to_save = open_new_points(
        run, saved, update, options, set_aside=[options.group_by], repeated_ids=groups is None
    )
    members = {} if groups is None else source.stack.groups(options.group_by, groups, least=_MIN_IN_GROUP)
    require_independent(source.stack.ids, members, source.stack.path)
    rows = sorted(itertools.chain(*members.values())) or list(range(len(source.stack)))
    new = new_rows(update, source, rows)
    model = _open_model(source, saved, count) if method == "ipga" else None
    if model:
        _add_subjects(run, source, new, model)
    analysis = model.analysis(count) if model else _fit(run, source, rows, method, count)
    _check_result(source, analysis, options.components or 0)
    scores = _score(run, source, rows, analysis)
    source.report()
    if model and model.points > len(scores):
        warn(
            "partial-scores",
            f"scores.tsv has only this stack's {len(scores):,} of the {model.points:,} subjects, as the "
            "components have moved. To score everyone, give the whole stack to --update.",
        )
    members = _with_data(source, members)
    run.start()
    run.metrics |= {"method": method, "subjects": model.points if model else len(scores)}
    labels = _write(run, source, analysis, scores, members)
    if members:
        _classify(run, source, members, count, options)
    page = None
    if run.settings.html:
        from frugal_cli.reports.pages.ipga import ipga_page

        page = ipga_page(run.metrics, source.stack.layout, analysis, np.array(list(scores.values())), labels)
    if model:
        added = source.with_data(new)
        write_saved(run.output, "ipga", saved, source, added, to_save, _model_arrays(model, count))
    return run.finish(page)


def _check_options(options: IpgaOptions, count: int) -> None:
    # The count may be a saved state's, which nothing has checked yet.
    require_range("--components", count, 1, limits.COMPONENTS)
    method, groups = options.method, options.groups
    if groups is not None and len(groups) < 2:
        raise InputError(f"--groups names {listing(groups)}. Name at least two, as in control,patient.")
    if options.update is not None and (method != "ipga" or groups):
        raise InputError(
            f"{'--groups' if groups else f'--method {method}'} needs every subject, and a saved state keeps "
            "none. Give the whole stack without --update."
        )


def _open_model(source: PointStack, saved: SavedPoints, count: int) -> IncrementalPGA:
    shape, axial = (source.elements, source.dimension), source.kind == "axis"
    if not saved.files:
        return IncrementalPGA.empty(*shape, count + SPARE_COMPONENTS, axial=axial)
    points, rank, _ = map(int, saved.array("counts", (3,)))
    require_range(f"The rank saved in {saved.files[0]}", rank, 1, 2 * limits.COMPONENTS)
    model = IncrementalPGA.empty(*shape, rank, axial=axial)
    basis = saved.array("basis", (None, *shape))[: len(model.basis)]
    if min(count, source.elements * source.dimension) > model.rank:
        raise InputError(
            f"{saved.files[0]} keeps {model.rank} components, not {count}. Ask for fewer, or start afresh."
        )
    model.running.mean = saved.array("mean", shape)
    model.running.totals[:3] = saved.array("tally", (3, source.elements))
    model.basis[: len(basis)], model.scatter = basis, saved.array("scatter", (len(basis), len(basis)))
    model.points = points
    return model


def _model_arrays(model: IncrementalPGA, count: int) -> dict[str, Array]:
    return {
        "mean": model.running.mean,
        "tally": model.running.totals[:3],
        "basis": model.basis[: len(model.scatter)],
        "scatter": model.scatter,
        "counts": np.array([model.points, model.rank, count], float),
    }


def _add_subjects(run: Run, source: PointStack, rows: list[int], model: IncrementalPGA) -> None:
    for row, point in track(source.read(rows, run.workers), "Subjects", len(rows)):
        if point.any():
            with refusing_antipodes(source, [row]):
                model.add(point)


def _load(run: Run, source: PointStack, rows: list[int]) -> tuple[list[int], Array]:
    """The rows that have any data, and their points."""
    points, present = np.empty((len(rows), source.elements, source.dimension)), list[int]()
    for row, point in source.read(rows, run.workers):
        if point.any():
            points[len(present)] = point
            present.append(row)
    return present, points[: len(present)]


def _fit(run: Run, source: PointStack, rows: list[int], method: str, count: int) -> PgaFit:
    present, points = _load(run, source, rows)
    if not present:
        raise InputError(f"Every vector of {source.stack.path} is zero or not finite. Check the data.")
    with refusing_antipodes(source, present):
        return METHODS[method](points, count, axial=source.kind == "axis")


def _check_result(source: PointStack, analysis: PgaFit, asked: int) -> None:
    if not len(analysis.variances):
        raise InputError(
            f"{source.stack.path} does not have two different points, so nothing varies. Give more subjects."
        )
    if len(analysis.variances) < asked:
        warn(
            "fewer-components",
            f"The points vary along only {len(analysis.variances)} components, not the {asked} asked for.",
        )


def _score(run: Run, source: PointStack, rows: list[int], analysis: PgaFit) -> dict[int, Array]:
    """The scores of the rows that have any data, from a pass that also checks their spread."""
    scores, spread = {}, np.zeros(source.elements, bool)
    min_cosine = np.sqrt(0.5) if analysis.axial else 0
    centre = sphere.normalize(analysis.mean)
    for row, point in source.read(rows, run.workers):
        cosine = sphere.dot(centre, point)[:, 0]
        spread |= (cosine != 0) & ((np.abs(cosine) if analysis.axial else cosine) < min_cosine)
        if point.any():
            with refusing_antipodes(source, [row]):
                scores[row] = analysis.scores(point[None])[0]
    if spread.any():
        source.warn_of_spread(int(spread.sum()))
    return scores


def _with_data(source: PointStack, members: dict[str, list[int]]) -> dict[str, list[int]]:
    kept = {name: source.with_data(rows) for name, rows in members.items()}
    if few := [name for name, rows in kept.items() if len(rows) < _MIN_IN_GROUP]:
        raise InputError(
            f"{source.stack.path}: under {_MIN_IN_GROUP} subjects have data in {listing(few)}. Add some."
        )
    return kept


def _write(
    run: Run, source: PointStack, analysis: PgaFit, scores: dict[int, Array], members: dict[str, list[int]]
) -> list[str]:
    """Write the analysis, and return the group of each subject that has scores."""
    shares = analysis.variances / analysis.total_variance
    run.metrics |= {
        "kind": source.kind,
        "sh_basis": source.sh_basis,
        "sites": source.elements,
        "dimension": source.dimension,
        "missing_vectors": sum(source.missing.values()),
        "components": len(shares),
        "variances": analysis.variances,
        "explained_variance": shares,
    }
    source.write(run.output, "mean", source.as_stored(sphere.normalize(analysis.mean)))
    source.write(run.output, "components", analysis.components)
    for name, sign in (("modes_minus", -1), ("modes_plus", 1)):
        source.write(run.output, name, source.as_stored(analysis.modes(sign * _MODE_SDS)))
    numbers = range(1, len(shares) + 1)
    variances = {"component": np.array(numbers), "variance": analysis.variances, "explained": shares}
    write_table(run.output("variances.tsv"), variances)
    group_of = {row: name for name, rows in members.items() for row in rows}
    labels = [group_of.get(row, "") for row in scores]
    columns = {"participant_id": [source.stack.ids[row] for row in scores]}
    columns |= {"group": labels} if members else {}
    values = {f"component_{number}": [row[number - 1] for row in scores.values()] for number in numbers}
    write_table(run.output("scores.tsv"), columns | values)
    return labels


def _classify(
    run: Run, source: PointStack, members: dict[str, list[int]], count: int, options: IpgaOptions
) -> None:
    records = []
    for control, case in itertools.combinations(members, 2):
        rows, points = _load(run, source, members[control] + members[case])
        try:
            results = classify(
                points,
                np.isin(rows, members[case]),
                components=count,
                repeats=options.repeats,
                test_fraction=options.test_fraction,
                axial=source.kind == "axis",
                seed=run.settings.seed,
                workers=run.workers,
            )
        except sphere.AntipodalError as error:
            raise InputError(
                f"{source.stack.path} has antipodal vectors at element {error.element}. "
                "If x and -x mean the same, use --kind axis."
            ) from None
        tested = [held_out(len(members[name]), options.test_fraction) for name in (control, case)]
        for name, result in results.items():
            rates = {rate: getattr(result, rate).mean() for rate in _RATES}
            rates["balanced_accuracy"] = (rates["sensitivity"] + rates["specificity"]) / 2
            rates |= {"accuracy_sd": result.accuracy.std(), "majority_accuracy": max(tested) / sum(tested)}
            records.append({"control": control, "case": case, "method": name, **rates})
            if name == options.method and "accuracy" not in run.metrics:
                run.metrics |= rates
    run.metrics |= {"repeats": options.repeats, "classification": records}
    write_table(run.output("classification.tsv"), as_columns(records))
