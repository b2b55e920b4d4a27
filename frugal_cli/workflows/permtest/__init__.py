"""Permutation tests of the general linear model, of correlations and of networks' topology."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.inference.permutation.engine import TWO_SIDED, observe, permutation_test
from frugal_cli.inference.permutation.exceedances import ALTERNATIVES
from frugal_cli.inference.permutation.exchange import EXCHANGES
from frugal_cli.inference.permutation.plans import METHODS
from frugal_cli.inference.statistics.wasserstein import PARTS
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.stacks.stack import Stack, open_stack
from frugal_cli.io.study.groups import require_independent
from frugal_cli.io.study.identifiers import RepeatedIdError
from frugal_cli.reports.report import Report
from frugal_cli.runtime import limits
from frugal_cli.runtime.errors import InputError, require_choice, require_range
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.settings import DEFAULT_SETTINGS, Settings
from frugal_cli.workflows.permtest import results
from frugal_cli.workflows.permtest.blocks import BLOCK_MODES, is_file, read_blocks
from frugal_cli.workflows.permtest.comparisons import Comparison, compare, warn_of_floors
from frugal_cli.workflows.permtest.design import Design, Model, factors_of, rows_of, table_design
from frugal_cli.workflows.permtest.design_files import file_design
from frugal_cli.workflows.permtest.space import Space, SpatialOptions, read_space
from frugal_cli.workflows.permtest.study import GroupData, Topology, map_shape, min_subjects, read_study
from frugal_cli.workflows.shared.arguments import workflow
from frugal_cli.workflows.shared.run import Run

_STATISTICS = ("welch", "student", "correlation", "wasserstein")
_VISIT_COLUMNS = ("session", "session_id", "ses", "visit", "timepoint", "time", "wave", "condition", "run")


@workflow
def permtest(
    stack: PathLike,
    out: PathLike,
    *,
    groups: Sequence[str] | None = None,
    test: str | None = None,
    covariates: Sequence[str] | None = None,
    categorical: Sequence[str] | None = None,
    design: PathLike | None = None,
    contrast: PathLike | None = None,
    f_tests: PathLike | None = None,
    demean: bool = False,
    statistic: str | None = None,
    alternative: str = "two-sided",
    two_sided: str = "auto",
    standardize: bool | None = None,
    paired: bool = False,
    pair_by: str | None = None,
    blocks: str | Path | None = None,
    block_mode: str = "auto",
    exchange: str = "auto",
    method: str = "auto",
    permutations: int = 10_000,
    tfce: bool = False,
    tbss: bool = False,
    tfce_e: float | None = None,
    tfce_h: float | None = None,
    cluster_threshold: float | None = None,
    cluster_statistic: str | None = None,
    connectivity: int | None = None,
    mesh: PathLike | Sequence[PathLike] | None = None,
    alpha: float = 0.05,
    one_minus_p: bool = False,
    feature: Sequence[str] | None = None,
    participants: PathLike | None = None,
    group_by: str = "group",
    mask: PathLike | None = None,
    settings: Settings = DEFAULT_SETTINGS,
) -> Report:
    """Test an effect at every element of a stack, and write its statistic, its size and p-values.

    By default the effect is the difference of two `groups` (A, B), A − B. `test` names another: a column,
    "intercept", or an interaction such as "group:age". `design` and `contrast` give it as matrices instead.
    docs/group-statistics.md describes the other options and the outputs.
    """
    with Run("permtest", out, settings, locals()) as run, ExitStack() as cleanup:
        run.parameters["paired"] = paired = paired or pair_by is not None
        _check_options(run.parameters)
        spatial = SpatialOptions.checked(
            tfce=tfce,
            tbss=tbss,
            tfce_e=tfce_e,
            tfce_h=tfce_h,
            connectivity=connectivity,
            cluster_threshold=cluster_threshold,
            cluster_statistic=cluster_statistic,
        )
        opened = _open(run, stack, features=feature, participants=participants, mask=mask)
        meshes = (
            []
            if mesh is None
            else [mesh]
            if isinstance(mesh, str) or not isinstance(mesh, Sequence)
            else mesh
        )
        run.add_inputs(
            [*opened.files, design, contrast, f_tests, blocks if is_file(blocks) else None, *meshes]
        )
        shape = map_shape(opened, statistic)
        space = read_space(results.result_layout(opened, shape), shape, spatial, meshes, stack)
        planned: Design
        if design is not None and contrast is not None:
            planned = file_design(opened, design, contrast, f_tests, demean=demean)
        else:
            planned = table_design(
                opened,
                test,
                group_by=group_by,
                names=groups,
                covariates=covariates or [],
                categorical=categorical or [],
                least=min_subjects(statistic),
                paired=paired,
                pair_by=pair_by,
            )
        labels = None if blocks is None else read_blocks(opened, blocks, block_mode, rows_of(planned.groups))
        if not (paired or labels or design):
            require_independent(opened.ids, planned.groups, opened.path)
        # A design that cannot be fitted is refused before the long read.
        planned.model(planned.groups)
        study = read_study(
            opened, planned.groups, statistic, paired=paired, workers=run.workers, cleanup=cleanup
        )
        model = planned.model(study.groups)
        comparisons = [
            compare(
                study,
                one,
                labels.for_contrast(one, rows_of(study.groups)) if labels else None,
                statistic=statistic,
                alternative=alternative,
                paired=paired,
                standardize=standardize,
                exchange=exchange,
                method=method,
                permutations=permutations,
                seed=settings.seed,
                workers=run.workers,
            )
            for one in model.contrasts
        ]
        space = replace(space, symmetric=results.is_symmetric(comparisons[0].procedure.observed.stat, space))
        run.parameters |= asdict(spatial) | {"statistic": comparisons[0].statistic}
        if len(comparisons) == 1:
            run.parameters["alternative"] = comparisons[0].alternative

        run.start()
        outcomes = [_run(run, study, space, spatial, comparison) for comparison in comparisons]
        _summarise(run, study, model, outcomes)
        if not settings.html:
            return run.finish()
        from frugal_cli.workflows.permtest import page

        return run.finish(page.build(run, study, space, model, outcomes))


def _check_options(options: dict[str, Any]) -> None:
    statistic = options["statistic"]
    require_choice("--statistic", statistic or "welch", _STATISTICS)
    require_choice("--alternative", options["alternative"], ALTERNATIVES)
    require_choice("--method", options["method"], METHODS)
    require_choice("--two-sided", options["two_sided"], TWO_SIDED)
    require_choice("--exchange", options["exchange"], EXCHANGES)
    require_choice("--block-mode", options["block_mode"], BLOCK_MODES)
    require_range("--permutations", options["permutations"], 1, limits.PERMUTATIONS)
    require_range("--alpha", options["alpha"], 1e-9, 0.5)
    given = {name for name, value in options.items() if value not in (None, False, [], (), "auto")}

    def flag(name: str) -> str:
        return "--" + name.replace("_", "-")

    for name, needed in (
        *((name, "design") for name in ("contrast", "f_tests", "demean")),
        ("design", "contrast"),
        ("block_mode", "blocks"),
    ):
        if name in given and needed not in given:
            raise InputError(f"{flag(name)} needs {flag(needed)}. Add it, or leave {flag(name)} out.")
    for name, other in (
        *((name, "design") for name in ("test", "groups", "covariates", "paired")),
        ("paired", "blocks"),
    ):
        if {name, other} <= given:
            raise InputError(f"{flag(name)} and {flag(other)} each say what the design is. Leave one out.")
    for name in given & {"covariates", "design", "exchange"}:
        if statistic in ("correlation", "wasserstein"):
            raise InputError(
                f"{flag(name)} is for the t statistics, not for {statistic}. Leave one of them out."
            )
    if options["standardize"] and statistic != "correlation":
        raise InputError("--standardize is for --statistic correlation. Leave it out.")
    if statistic == "wasserstein" and options["alternative"] == "less":
        raise InputError(
            "Groups that differ in any way raise the Wasserstein ratio. Leave --alternative out."
        )


def _open(run: Run, stack: PathLike, **reading: Any) -> Stack:
    """Pairs and blocks allow a subject several rows, which some column must tell apart."""
    options, blocks = run.parameters, run.parameters["blocks"]
    tested = factors_of(options["test"], options["group_by"])
    used = [*tested, options["group_by"], *(options["covariates"] or [])]
    visits: list[str | None] = [None]
    if options["paired"]:
        used, visits = [*used, options["pair_by"] or "pair"], [*tested[:1]] or visits
    elif blocks is not None:
        visits += [*used, *_VISIT_COLUMNS]
        used += [] if is_file(blocks) else [blocks]
    refusals = []
    for column in visits:
        try:
            aside = [*used, *filter(None, [column])]
            return open_stack(stack, set_aside=aside, visits=column, workers=run.workers, **reading)
        except RepeatedIdError as error:
            refusals.append(error)
    hint = " For two conditions of each subject, add --paired; for more, --blocks with the column of IDs."
    hint = " Or tell each subject's rows apart in a column named visit." if blocks is not None else hint
    raise InputError(f"{refusals[0]}{'' if options['paired'] else hint}")


def _run(
    run: Run, study: GroupData, space: Space, spatial: SpatialOptions, comparison: Comparison
) -> tuple[Comparison, results.Findings, dict[str, Any]]:
    options = run.parameters
    result = comparison.procedure.run(
        comparison.alternative,
        two_sided=options["two_sided"],
        enhancer=spatial.enhancer(space.graph) if spatial.score else None,
        workers=run.workers,
        progress=lambda pieces, total: track(pieces, "Permuting", total),
    )
    findings = results.gather(study, space, comparison, result, spatial.score, options["alpha"])
    results.write(run, study, space, findings, comparison.contrast.key, one_minus_p=options["one_minus_p"])
    metrics = results.summarise(comparison, result, findings, options["alpha"])
    if study.topology:
        results.write_topology(run, study.topology)
        metrics |= _births_and_deaths(run, study.topology, comparison, metrics)
    warn_of_floors(comparison, result, metrics, options["alpha"])
    return comparison, findings, metrics


def _births_and_deaths(
    run: Run, topology: Topology, comparison: Comparison, both: dict[str, Any]
) -> dict[str, Any]:
    """The ratios of the births and of the deaths alone, beside that of `both`."""
    points, names = topology.points[:, :2], np.array(PARTS[:2])
    statistic, (plan,) = comparison.procedure.hypothesis.statistic, comparison.procedure.plans
    observed = observe(statistic, points)
    p = permutation_test(statistic, points, observed, plan, "greater", workers=run.workers).elementwise.p
    return {
        "ratios": dict(zip(PARTS, [*observed.stat, both["statistic"]], strict=True)),
        "ratio_p_values": dict(zip(names[observed.tested].tolist(), p, strict=True))
        | {"both": both["p_value"]},
    }


def _summarise(
    run: Run,
    study: GroupData,
    model: Model,
    outcomes: list[tuple[Comparison, results.Findings, dict[str, Any]]],
) -> None:
    """One contrast's metrics stand at the top; several stand under their keys."""
    rows = rows_of(study.groups)
    ids = [study.stack.ids[row] for row in rows[: len(model.contrasts[0].tested)]]
    write_table(run.output("design_matrix.tsv"), {"participant_id": ids} | model.columns)
    run.metrics |= {"groups": {name: len(own) for name, own in study.groups.items()}, "subjects": len(rows)}
    run.metrics["design_columns"] = list(model.columns)
    if len(outcomes) == 1:
        run.metrics |= outcomes[0][2]
        if "standardized_sites" in run.metrics:
            run.parameters["standardize"] = run.metrics["standardized_sites"] > 0
    else:
        run.metrics["contrasts"] = {comparison.contrast.key: metrics for comparison, _, metrics in outcomes}
