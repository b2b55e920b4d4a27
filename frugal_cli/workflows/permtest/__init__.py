"""Permutation tests of the general linear model, of correlations and of networks' topology."""

from dataclasses import replace
from typing import Any

import numpy as np

from frugal_cli.inference.permutation.engine import observe, permutation_test
from frugal_cli.inference.statistics.wasserstein import PARTS
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.stacks.stack import Stack, open_stack
from frugal_cli.io.study.groups import require_independent
from frugal_cli.io.study.identifiers import RepeatedIdError
from frugal_cli.options.declaration import flag
from frugal_cli.options.permtest import PermtestOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.progress import track
from frugal_cli.workflows.permtest import lesions, results
from frugal_cli.workflows.permtest.blocks import is_file, read_blocks
from frugal_cli.workflows.permtest.contrast_tests import ContrastTest, prepare_test, warn_of_p_floor
from frugal_cli.workflows.permtest.design import Model, TableDesign, factors_of, table_design
from frugal_cli.workflows.permtest.design_files import FileDesign, file_design
from frugal_cli.workflows.permtest.space import Space, mesh_files, read_space, spatial_defaults
from frugal_cli.workflows.permtest.study import GroupData, Topology, read_study
from frugal_cli.workflows.shared.designs import rows_of
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.workflow import workflow

_NEEDS = {
    "contrast": "design",
    "f_tests": "design",
    "demean": "design",
    "design": "contrast",
    "block_mode": "blocks",
}
_RIVAL_DESIGNS = [
    *((name, "design") for name in ("test", "groups", "covariates", "paired")),
    ("paired", "blocks"),
]
_VISIT_COLUMNS = ("session", "session_id", "ses", "visit", "timepoint", "time", "wave", "condition", "run")


@workflow(PermtestOptions)
def permtest(run: Run, options: PermtestOptions) -> Report:
    """By default the effect is the difference of two `groups` (A, B), A − B. `test` names another effect;
    `design` and `contrast` give it as matrices instead. docs/group-statistics.md describes the outputs.
    """
    options = replace(options, paired=options.paired or options.pair_by is not None)
    _check_options(options)
    spatial = spatial_defaults(options)
    options = replace(options, **spatial)
    stack = _with_maps_prepared(run, _open(options), options)
    blocks_file = options.blocks if is_file(options.blocks) else None
    run.add_inputs(
        [*stack.files, options.design, options.contrast, options.f_tests, blocks_file, *mesh_files(options)]
    )
    space = read_space(stack, options)
    blocks = None if options.blocks is None else read_blocks(stack, options.blocks, options.block_mode)
    design: FileDesign | TableDesign
    if options.design is not None and options.contrast is not None:
        design = file_design(stack, options.design, options.contrast, options.f_tests, demean=options.demean)
    else:
        design = table_design(stack, options, blocks)
    if blocks:
        blocks.require_complete(stack, rows_of(design.groups))
    if not (options.paired or blocks or options.design):
        require_independent(stack.ids, design.groups, stack.path)
    # A design that cannot be fitted is refused before the long read.
    design.model(design.groups)
    study = read_study(run, stack, design.groups, options)
    model = design.model(study.groups)
    tests = [prepare_test(run, study, contrast, blocks, options) for contrast in model.contrasts]
    space = replace(space, symmetric=results.is_symmetric(tests[0].procedure.observed.stat, space))
    run.parameters |= spatial | {"paired": options.paired, "statistic": tests[0].statistic}
    if len(tests) == 1:
        run.parameters["alternative"] = tests[0].alternative

    run.start()
    outcomes = [_run(run, study, space, test) for test in tests]
    _summarise(run, study, model, outcomes)
    if not run.settings.html:
        return run.finish()
    from frugal_cli.workflows.permtest import page

    return run.finish(page.build(run, study, space, model, outcomes))


def _check_options(options: PermtestOptions) -> None:
    """Refuse options that need or exclude each other."""
    given = {name for name, value in vars(options).items() if value not in (None, False, [], (), "auto")}
    for name, needed in _NEEDS.items():
        if name in given and needed not in given:
            raise InputError(f"{flag(name)} needs {flag(needed)}. Add it, or leave {flag(name)} out.")
    for name, other in _RIVAL_DESIGNS:
        if {name, other} <= given:
            raise InputError(f"{flag(name)} and {flag(other)} each say what the design is. Leave one out.")
    statistic = options.statistic
    for name in ("covariates", "design", "exchange", "min_overlap"):
        if name in given and statistic in ("correlation", "wasserstein"):
            raise InputError(
                f"{flag(name)} is for the t statistics, not for {statistic}. Leave one of them out."
            )
    if options.standardize and statistic != "correlation":
        raise InputError("--standardize is for --statistic correlation. Leave it out.")
    if statistic == "wasserstein" and options.alternative == "less":
        raise InputError(
            "Groups that differ in any way raise the Wasserstein ratio. Leave --alternative out."
        )


def _open(options: PermtestOptions) -> Stack:
    """Pairs and blocks allow a subject several rows, which some column must tell apart."""
    blocks, tested = options.blocks, factors_of(options.test, options.group_by)
    used = [*tested, options.group_by, *(options.covariates or [])]
    visits: list[str | None] = [None]
    if options.paired:
        used, visits = [*used, options.pair_by or "pair"], [*tested[:1]] or visits
    elif blocks is not None:
        visits += [*used, *_VISIT_COLUMNS]
        used += [] if is_file(blocks) else [str(blocks)]
    refusals = []
    for column in visits:
        try:
            return open_stack(
                options.stack,
                features=options.feature,
                participants=options.participants,
                mask=options.mask,
                set_aside=[*used, *filter(None, [column])],
                visits=column,
                infer_mask=False,
            )
        except RepeatedIdError as error:
            refusals.append(error)
    hint = " For two conditions of each subject, add --paired; for more, --blocks with the column of IDs."
    hint = " Or tell each subject's rows apart in a column named visit." if blocks is not None else hint
    raise InputError(f"{refusals[0]}{'' if options.paired else hint}")


def _with_maps_prepared(run: Run, stack: Stack, options: PermtestOptions) -> Stack:
    """Asking for an overlap or a lesion volume says that the stack holds lesion maps."""
    columns = [*factors_of(options.test, options.group_by), *(options.covariates or [])]
    if (measured := lesions.needs_volumes(stack, columns)) or options.min_overlap:
        stack = lesions.as_lesion_maps(stack, declared=bool(options.min_overlap))
    if measured:
        stack = lesions.with_volumes(stack, run.workers)
    return stack.without_background(run.workers, complete=True)


def _run(run: Run, study: GroupData, space: Space, test: ContrastTest) -> results.ContrastOutcome:
    result = test.procedure.run(
        test.alternative,
        two_sided=space.options.two_sided,
        enhancer=space.enhancer(test.degrees_of_f) if space.score else None,
        workers=run.workers,
        progress=lambda pieces, total: track(pieces, "Permuting", total),
    )
    outcome = results.gather(study, space, test, result)
    results.write(run, study, space, outcome)
    metrics = results.summarise(outcome, result, space.options.alpha)
    if study.topology:
        results.write_topology(run, study.topology)
        metrics |= _births_and_deaths(run, study.topology, test, metrics)
    warn_of_p_floor(test, result, metrics, space.options.alpha)
    return replace(outcome, metrics=metrics)


def _births_and_deaths(
    run: Run, topology: Topology, test: ContrastTest, both: dict[str, Any]
) -> dict[str, Any]:
    """The ratios of the births and of the deaths alone, beside that of `both`."""
    points, names = topology.points[:, :2], np.array(PARTS[:2])
    statistic, (plan,) = test.procedure.hypothesis.statistic, test.procedure.plans
    observed = observe(statistic, points)
    p = permutation_test(statistic, points, observed, plan, "greater", workers=run.workers).elementwise.p
    return {
        "ratios": dict(zip(PARTS, [*observed.stat, both["statistic"]], strict=True)),
        "ratio_p_values": dict(zip(names[observed.tested].tolist(), p, strict=True))
        | {"both": both["p_value"]},
    }


def _summarise(run: Run, study: GroupData, model: Model, outcomes: list[results.ContrastOutcome]) -> None:
    """One contrast's metrics stand at the top; several stand under their keys."""
    rows = rows_of(study.groups)
    ids = [study.stack.ids[row] for row in rows[: len(model.contrasts[0].tested)]]
    write_table(run.output("design_matrix.tsv"), {"participant_id": ids} | model.columns)
    run.metrics |= {"groups": {name: len(own) for name, own in study.groups.items()}, "subjects": len(rows)}
    run.metrics["design_columns"] = list(model.columns)
    if len(outcomes) == 1:
        run.metrics |= outcomes[0].metrics
        if "standardized_sites" in run.metrics:
            run.parameters["standardize"] = run.metrics["standardized_sites"] > 0
    else:
        run.metrics["contrasts"] = {one.test.contrast.key: one.metrics for one in outcomes}
