"""What `permtest` writes: maps, tables and metrics."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from frugal_cli.inference.permutation.engine import PValueMaps
from frugal_cli.inference.permutation.plans import Plan
from frugal_cli.inference.permutation.resampling import fdr_adjust, monte_carlo_error
from frugal_cli.inference.statistics import wasserstein
from frugal_cli.inference.statistics.correlations import CorrelationDifference, normal_p
from frugal_cli.inference.statistics.linear_model import LinearModel
from frugal_cli.io.formats.npy import write_npy
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.study.identifiers import safe_name
from frugal_cli.runtime.arrays import Array
from frugal_cli.workflows.permtest import tables
from frugal_cli.workflows.permtest.contrast_tests import ContrastTest
from frugal_cli.workflows.permtest.space import Space
from frugal_cli.workflows.permtest.study import GroupData, Topology
from frugal_cli.workflows.shared.run import Run

_P_MAPS = ("p", "p_fwe", "p_fdr", "p_voxel", "p_fwe_voxel", "fisher_p")


@dataclass(frozen=True, eq=False)
class ContrastOutcome:
    """Flat `maps` by their output names, and the `null` distribution behind p_fwe.

    `distinct` marks the tested elements, with each edge of a symmetric matrix once. Where elements have
    neighbours, `cluster_index` says which of the `clusters` each is in.
    """

    test: ContrastTest
    maps: dict[str, Array]
    null: Array
    distinct: Array
    peaks: tables.Table
    cluster_index: Array | None
    clusters: tables.Table | None
    metrics: dict[str, Any] = field(default_factory=dict)


def is_symmetric(stat: Array, space: Space) -> bool:
    square, shape = stat.reshape(space.shape), space.shape
    return (
        len(shape) == 2 and shape[0] == shape[1] and np.allclose(square, square.T, atol=1e-4, equal_nan=True)
    )


def _maps(study: GroupData, test: ContrastTest, result: PValueMaps, score: str | None) -> dict[str, Array]:
    """A constant element gets a statistic of 0 and p-values of 1, and is no part of any correction."""
    observed, plain, kind = test.procedure.observed, result.elementwise, test.contrast.kind

    def unmask(values: Array) -> Array:
        everywhere = np.full(len(observed.tested), np.nan)
        everywhere[observed.tested] = values
        return everywhere

    effect = observed.extras["r"] if kind in ("slope", "interaction", "contrast") else observed.effect
    maps = {"stat": observed.stat, "effect": np.where(observed.tested, effect, np.nan)}
    main = result.enhanced or plain
    # A cluster has a p-value only as a whole.
    uncorrected = main.p if score == "tfce" else plain.p
    maps |= {"p": unmask(uncorrected), "p_fwe": unmask(main.fwe), "p_fdr": unmask(fdr_adjust(uncorrected))}
    if score and result.scores is not None:
        maps[score] = unmask(result.scores)
        maps |= ({"p_voxel": unmask(plain.p)} if score == "tfce" else {}) | {"p_fwe_voxel": unmask(plain.fwe)}
    if "fisher_z" in observed.extras:
        maps["fisher_z"] = observed.extras["fisher_z"]
        maps["fisher_p"] = normal_p(maps["fisher_z"], test.alternative)
    if "difference" in observed.extras:
        maps["difference" if kind == "difference" else "estimate"] = observed.extras["difference"]
    maps = {
        name: np.where(observed.constant, float(name in _P_MAPS), values) for name, values in maps.items()
    }
    if "fisher_z" in maps:
        for group, key in zip(study.groups, ("r_first", "r_second"), strict=True):
            maps[f"r_{safe_name(group)}"] = observed.extras[key]
    return maps


def gather(study: GroupData, space: Space, test: ContrastTest, result: PValueMaps) -> ContrastOutcome:
    distinct = test.procedure.observed.tested
    if space.symmetric:
        distinct = np.triu(distinct.reshape(space.shape)).ravel()
    maps, cluster_index, clusters = _maps(study, test, result, space.score), None, None
    if space.kind:
        cluster_index = tables.find_clusters(space, maps)
        clusters = tables.clusters_table(space, maps, cluster_index, distinct)
    peaks = tables.peaks_table(space, maps, cluster_index, distinct, test.alternative)
    null = (result.enhanced or result.elementwise).null
    return ContrastOutcome(test, maps, null, distinct, peaks, cluster_index, clusters)


def write_topology(run: Run, topology: Topology) -> None:
    births = topology.nodes - 1
    deaths = births * (births - 1) // 2
    columns: dict[str, Any] = {
        "kind": ["birth"] * births + ["death"] * deaths,
        "rank": [*range(1, births + 1), *range(1, deaths + 1)],
    }
    for name, values in topology.filtrations.items():
        columns[f"mean_{name}"] = values
        network = wasserstein.network_with(values, topology.networks[name])
        write_npy(run.output(f"topological_mean_{safe_name(name)}.npy"), network)
    write_table(run.output("topological_means.tsv"), columns)


def write(run: Run, study: GroupData, space: Space, outcome: ContrastOutcome) -> None:
    """Every name ends in the contrast's key, if it has one."""
    layout, end = space.layout, f"_{key}" if (key := outcome.test.contrast.key) else ""
    columns = space.features if space.shape[1:] == (len(space.features),) else None
    maps = dict(outcome.maps)
    if space.options.one_minus_p:
        maps |= {f"one_minus_{name}": 1 - values for name, values in maps.items() if name in _P_MAPS}
    if outcome.cluster_index is not None:
        maps["cluster_index"] = outcome.cluster_index.astype(float)
    for name, values in maps.items():
        fill = float(name in _P_MAPS)
        layout.write(run.output, name + end, values.reshape(space.shape), fill=fill, columns=columns)
    if layout.keys:
        names = tables.element_names(space, np.arange(len(outcome.distinct)))
        write_table(run.output(f"results{end}.tsv"), names | outcome.maps)
    if outcome.clusters is not None:
        write_table(run.output(f"clusters{end}.tsv"), outcome.clusters)
    if not study.topology:
        write_table(run.output(f"peaks{end}.tsv"), outcome.peaks)
    write_table(run.output(f"null{end}.tsv"), {"maximum": outcome.null})


def _single_test(outcome: ContrastOutcome, plan: Plan, doubled: bool) -> dict[str, Any]:
    values = {name: float(values[0]) for name, values in outcome.maps.items()}
    statistic, p = values.pop("stat"), values["p"]
    rest = {name: value for name, value in values.items() if name not in ("p", "p_fwe", "p_fdr")}
    tails = 2 if doubled else 1
    error = tails * monte_carlo_error(p / tails, plan.effective_draws, exact=plan.method == "exact")
    return {"statistic": statistic, "p_value": p, "monte_carlo_error": error, **rest}


def summarise(outcome: ContrastOutcome, result: PValueMaps, alpha: float) -> dict[str, Any]:
    """A contrast's metrics. The Monte Carlo error is a single test's own, or else that of p_fwe = alpha."""
    maps = {name: values[outcome.distinct] for name, values in outcome.maps.items()}
    test, procedure = outcome.test, outcome.test.procedure
    plan, observed = test.shortest_plan, procedure.observed
    metrics: dict[str, Any] = {
        "test": test.contrast.name,
        "kind": test.contrast.kind,
        "test_statistic": test.statistic,
        "exchanged": test.exchanged,
        "exchange_reason": procedure.exchange.reason,
        "method": plan.method,
        "draws": plan.draws,
        "effective_draws": int(plan.effective_draws),
        "monte_carlo_error": monte_carlo_error(alpha, plan.effective_draws, exact=plan.method == "exact"),
        "doubled": result.doubled,
        "sites": len(maps["p"]),
        "constant_sites": int(observed.constant.sum()),
        "sites_with_missing_values": int(observed.incomplete.sum()),
        "significant_fwe": int((maps["p_fwe"] <= alpha).sum()),
        "significant_fdr": int((maps["p_fdr"] <= alpha).sum()),
        "smallest_p_fwe": maps["p_fwe"].min(),
    }
    if outcome.clusters is not None:
        metrics["significant_clusters"] = int((outcome.clusters["p_fwe"] <= alpha).sum())
        if result.enhanced and "tfce" not in maps:
            metrics["clusters_tested"] = len(outcome.clusters["p_fwe"])
    if isinstance(statistic := procedure.hypothesis.statistic, CorrelationDifference):
        chosen = observed.extras["unlike"] if statistic.standardize is None else statistic.standardize
        metrics["standardized_sites"] = int((outcome.distinct & chosen).sum())
    if isinstance(statistic, LinearModel) and statistic.effects:
        if (effects := statistic.effects).fixed:
            metrics["block_intercepts"] = len(effects.blocks.sizes)
        else:
            metrics["block_correlation"] = effects.correlation
    if plan.method == "transposition":
        metrics["transpositions"] = plan.draws * plan.stride
    if len(outcome.distinct) == 1:
        metrics |= _single_test(outcome, plan, result.doubled)
    return metrics
