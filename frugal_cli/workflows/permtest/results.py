"""What `permtest` writes: maps, tables and metrics."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from frugal_cli.inference.permutation.engine import Result, element_chunks
from frugal_cli.inference.permutation.peaks import cluster_sizes, find_peaks
from frugal_cli.inference.permutation.plans import Plan
from frugal_cli.inference.permutation.resampling import fdr_adjust, monte_carlo_error
from frugal_cli.inference.statistics import wasserstein
from frugal_cli.inference.statistics.correlations import normal_p
from frugal_cli.inference.statistics.sums import Observed, deviations
from frugal_cli.io.formats.npy import write_npy
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.stacks.layouts import Layout, TableLayout
from frugal_cli.io.study.identifiers import safe_name
from frugal_cli.runtime.arrays import Array
from frugal_cli.workflows.permtest.study import GroupData, Topology
from frugal_cli.workflows.shared.run import Run

if TYPE_CHECKING:
    from frugal_cli.reports.page import Page

MAX_PEAKS = 50
_P_MAPS = ("p", "p_fwe", "p_fdr", "p_voxel", "p_fwe_voxel", "fisher_p")


@dataclass(frozen=True, eq=False)
class Findings:
    """Flat `maps` by their output names, and the `null` distribution behind p_fwe.

    `distinct` marks the tested elements, with each edge of a symmetric matrix once.
    """

    maps: dict[str, Array]
    null: Array
    distinct: Array


def _distinct_elements(stat: Array, shape: tuple[int, ...]) -> Array:
    square = stat.reshape(shape)
    if len(shape) == 2 and shape[0] == shape[1] and np.allclose(square, square.T, equal_nan=True):
        return np.triu(~np.isnan(square)).ravel()
    return np.asarray(~np.isnan(stat))


def gather(study: GroupData, observed: Observed, result: Result, alternative: str) -> Findings:
    """A constant element gets a statistic of 0 and p-values of 1, and is no part of any correction."""
    tested, plain = ~np.isnan(observed.stat), result.elementwise

    def spread(values: Array) -> Array:
        everywhere = np.full(len(tested), np.nan)
        everywhere[tested] = values
        return everywhere

    main = result.enhanced or plain
    maps = {"stat": observed.stat, "effect": np.where(tested, observed.effect, np.nan)}
    maps |= {"p": spread(main.p), "p_fwe": spread(main.fwe), "p_fdr": spread(fdr_adjust(main.p))}
    if result.scores is not None:
        maps |= {"tfce": spread(result.scores), "p_voxel": spread(plain.p), "p_fwe_voxel": spread(plain.fwe)}
    if "fisher_z" in observed.extras:
        maps["fisher_z"] = observed.extras["fisher_z"]
        maps["fisher_p"] = normal_p(maps["fisher_z"], alternative)
    if "difference" in observed.extras:
        maps["difference"] = observed.extras["difference"]
    maps = {
        name: np.where(observed.constant, float(name in _P_MAPS), values) for name, values in maps.items()
    }
    if "fisher_z" in maps:
        for group, key in zip(study.groups, ("r_first", "r_second"), strict=True):
            maps[f"r_{safe_name(group)}"] = observed.extras[key]
    return Findings(maps, main.null, _distinct_elements(observed.stat, study.shape))


def result_layout(study: GroupData) -> Layout:
    """The stack's, but that a wide table's two columns make one correlation."""
    layout = study.stack.layout
    if layout.keys and len(study.stack.shape) == 1 and study.shape != study.stack.shape:
        return TableLayout({key: [" with ".join(names)] for key, names in layout.keys.items()})
    return layout


def element_names(study: GroupData, elements: Array) -> dict[str, Any]:
    """Columns that say where some flat elements are."""
    layout, index = result_layout(study), list(np.unravel_index(elements, study.shape))
    names, features = layout.locate(index[0]), study.stack.source.features
    if layout.lists_elements and len(index) == 2 and study.shape[1] == len(features):
        return names | {"measure": [features[place] for place in index[1]]}
    return names | {f"index_{axis}": places for axis, places in enumerate(index) if axis}


def peaks_table(study: GroupData, findings: Findings, alternative: str, alpha: float) -> dict[str, Any]:
    """The strongest elements. In an image: local maxima, with the size of their significant cluster."""
    maps, layout = findings.maps, study.stack.layout
    score = maps.get("tfce", maps["stat"])
    heights = {"greater": score, "less": -score}.get(alternative, np.abs(score))
    extra = {}
    if layout.grid and len(study.shape) == 1:
        voxels = layout.voxels()
        elements = find_peaks(heights, voxels, layout.grid, MAX_PEAKS)
        sizes = cluster_sizes(np.where(maps["p_fwe"] <= alpha, np.sign(score), 0), voxels)
        extra["cluster_mm3"] = (sizes[elements] * layout.grid.voxel_mm3).round(2)
    else:
        elements = np.flatnonzero(findings.distinct)
        most = max(MAX_PEAKS, int((maps["p_fwe"][elements] <= alpha).sum()))
        elements = elements[np.argsort(-heights[elements], kind="stable")[:most]]
    return element_names(study, elements) | {name: values[elements] for name, values in maps.items()} | extra


def _write_topology(run: Run, topology: Topology) -> None:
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


def write(run: Run, study: GroupData, findings: Findings, peaks: dict[str, Any]) -> None:
    layout, features = result_layout(study), study.stack.source.features
    columns = features if study.shape[1:] == (len(features),) else None
    for name, values in findings.maps.items():
        layout.write(
            run.output, name, values.reshape(study.shape), fill=float(name in _P_MAPS), columns=columns
        )
    if layout.keys:
        every_element = np.arange(len(findings.distinct))
        write_table(run.output("results.tsv"), element_names(study, every_element) | findings.maps)
    if study.topology:
        _write_topology(run, study.topology)
    else:
        write_table(run.output("peaks.tsv"), peaks)


def _single_test(findings: Findings, plan: Plan, doubled: bool) -> dict[str, Any]:
    values = {name: float(values[0]) for name, values in findings.maps.items()}
    statistic, p = values.pop("stat"), values["p"]
    rest = {name: value for name, value in values.items() if name not in ("p", "p_fwe", "p_fdr")}
    tails = 2 if doubled else 1
    error = tails * monte_carlo_error(p / tails, plan.effective_draws, exact=plan.method == "exact")
    return {"statistic": statistic, "p_value": p, "monte_carlo_error": error, **rest}


def summarise(
    study: GroupData, observed: Observed, result: Result, findings: Findings, plan: Plan, alpha: float
) -> dict[str, Any]:
    """The report's metrics. The Monte Carlo error is a single test's own, or else that of p_fwe = alpha."""
    maps = {name: values[findings.distinct] for name, values in findings.maps.items()}
    metrics: dict[str, Any] = {
        "groups": {name: len(rows) for name, rows in study.groups.items()},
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
    if plan.method == "transposition":
        metrics["transpositions"] = plan.draws * plan.stride
    if len(findings.distinct) == 1:
        metrics |= _single_test(findings, plan, result.doubled)
    return metrics


def page(run: Run, study: GroupData, findings: Findings, peaks: dict[str, Any]) -> "Page":
    from frugal_cli.reports.pages import permtest as permtest_page

    built = permtest_page.start(run.parameters, run.metrics, findings.maps, findings.null)
    if study.topology:
        permtest_page.add_topology(built, run.metrics, study.topology.filtrations, study.topology.nodes)
    elif len(findings.distinct) == 1:
        first = len(next(iter(study.groups.values())))
        values = dict(zip(study.groups, np.split(study.values[:, :][:, 0], [first]), strict=True))
        permtest_page.add_subjects(built, values, study.stack.source.features, paired=study.scheme == "pairs")
    else:
        layout, background = result_layout(study), None
        if layout.grid:
            with np.errstate(all="ignore"):
                means = [
                    deviations(study.values[:, elements])[1] for elements in element_chunks(study.values)
                ]
            background = np.concatenate(means).reshape(study.shape[0], -1)[:, 0]
        maps = {name: values.reshape(study.shape) for name, values in findings.maps.items()}
        permtest_page.add_maps(built, run.parameters, maps, layout, background, peaks)
    return built
