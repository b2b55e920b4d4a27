"""What each command prints when it has finished. A function has its command's name."""

import math
from pathlib import Path
from typing import Any

from frugal_cli.reports.report import PAGE, Report
from frugal_cli.runtime.errors import listing

_LISTED_SUBJECTS = 10
_DEMO_COLUMNS = ("voxel_auroc", "average_precision", "dice", "lesion_recall", "voxel_fpr")
_EVALUATE_HEADLINES = (
    *("gmean", "sensitivity", "specificity", "auc", "voxel_auroc", "average_precision"),
    *("control_cluster_rate", "focal_average_precision", "focal_dice"),
    *("patient_finding_rate", "control_finding_rate"),
)


def demo(report: Report) -> str:
    lines = ["  ".join(["map      ", *(f"{column:>5}" for column in _DEMO_COLUMNS)])]
    for name, row in report.metrics.items():
        cells = (f"{row[column]:>{max(len(column), 5)}.3f}" for column in _DEMO_COLUMNS)
        lines.append("  ".join([f"{name:<9}", *cells]))
    return "\n".join(lines)


def simulate(report: Report) -> str:
    controls, patients = report.parameters["controls"], report.parameters["patients"]
    return f"{controls} control(s) and {patients} patient(s), {report.metrics['voxels']:,} voxels each."


def preprocess(report: Report) -> str:
    metrics = report.metrics
    return (
        f"cohort.tsv has {metrics['subjects']} subject(s), {metrics['with_diffusion']} with diffusion; "
        f"{metrics['kept']} kept from an earlier run.\n"
        f"With QC flags, to be looked at: {listing(metrics['doubtful'])}."
    )


def fit_reference(report: Report) -> str:
    metrics = report.metrics
    lines = [
        (
            f"{'Spatial reference' if metrics['spatial'] else 'Reference'} from {metrics['controls']} "
            f"control(s): {metrics['components']} {metrics['model'].upper()} components on "
            f"{metrics['voxels']:,} voxels, log-likelihood {metrics['log_likelihood']:.4f} per voxel."
        ),
        (
            f"Threshold {metrics['threshold']:.4g} at alpha {metrics['alpha']:g}, from "
            f"{metrics['threshold_source']}."
        ),
    ]
    if spread := metrics["holdout_fpr_spread"]:
        lines.append(
            f"It flags {metrics['holdout_fpr']:.2%} of a new control ({spread['min']:.2%} to "
            f"{spread['max']:.2%})."
        )
    return "\n".join(lines)


def detect(report: Report) -> str:
    if "findings" in report.metrics:
        found = {name: count for name, count in report.metrics["findings"].items() if count}
        heading = (
            f"{report.metrics['subjects']} subject(s): {len(found)} with focal findings, and "
            f"{len(report.metrics['diffuse'])} whose whole brain differs from the controls."
        )
        if report.metrics["too_few_controls"]:
            heading += " The reference has too few controls for a finding against them to be significant."
        lines = [f"  {count:3} finding(s)  {name}" for name, count in found.items()]
        return "\n".join([heading, *lines[:_LISTED_SUBJECTS]])
    ranked = sorted(report.metrics["percent_abnormal"].items(), key=lambda item: -item[1])
    heading = f"{len(ranked)} subject(s) at alpha {report.metrics['alpha']:g}. Most abnormal voxels:"
    return "\n".join(
        [heading, *(f"  {percent:6.2f}%  {name}" for name, percent in ranked[:_LISTED_SUBJECTS])]
    )


def examine(report: Report) -> str:
    lines = [detect(report)]
    if doubtful := report.metrics["doubtful"]:
        lines.append(f"With QC flags, to be looked at: {listing(doubtful)}.")
    pages = [name for name in report.outputs if name.endswith("_report.html")]
    if pages:
        lines.append(f"Open {Path(report.parameters['out'], pages[0] if len(pages) == 1 else PAGE)}")
    return "\n".join(lines)


def evaluate(report: Report) -> str:
    lines = [f"{report.metrics['folds']} fold(s), each fitted on {report.metrics['train_size']} controls."]
    for group, metrics in report.metrics["groups"].items():
        shown = [
            f"{name} {metrics[name]:.3f}" for name in _EVALUATE_HEADLINES if metrics.get(name) is not None
        ]
        summary = ", ".join(shown) or f"{metrics['control_percent_abnormal']:.2f}% flagged"
        lines.append(f"{group}: {summary}")
    return "\n".join(lines)


def _test_result(test: dict[str, Any], alpha: float) -> str:
    if "p_value" not in test:
        clusters = f" in {count:,} cluster(s)" if (count := test.get("significant_clusters")) else ""
        return (
            f"Of {test['sites']:,} elements, {test['significant_fwe']:,} pass FWE{clusters} and "
            f"{test['significant_fdr']:,} pass FDR at {alpha:g}. "
            f"The smallest FWE p is {test['smallest_p_fwe']:.3g}."
        )
    value = "infinite" if test["statistic"] is None else f"{test['statistic']:.5g}"
    line = f"Statistic {value}, p = {test['p_value']:.4g}"
    if test["method"] != "exact":
        line += f" (Monte Carlo error {test['monte_carlo_error']:.2g})"
    if test.get("fisher_z") is not None:
        line += f". Fisher's z {test['fisher_z']:.4g}, p = {test['fisher_p']:.4g}"
    return f"{line}."


def permtest(report: Report) -> str:
    metrics, lines = report.metrics, []
    for key, test in metrics.get("contrasts", {"": metrics}).items():
        name = f"{key}{': ' * bool(key)}{test['test']} ({metrics['subjects']} rows)"
        if test["kind"] == "difference":
            word = " against " if "ratios" in test else " minus "
            name = word.join(f"{group} ({size})" for group, size in metrics["groups"].items())
        statistic = (
            "paired " * report.parameters["paired"] + test["test_statistic"] + " F" * (test["kind"] == "F")
        )
        draws = f"{test['effective_draws']:,} effective draws by {test['method']}"
        if test["method"] == "exact":
            draws = f"all {test['draws'] + 1:,} arrangements"
        lines += [
            f"{name}, {statistic}, {draws}.",
            f"Exchanged {test['exchanged']}: {test['exchange_reason']}.",
            _test_result(test, report.parameters["alpha"]),
        ]
    return "\n".join(lines)


def online_stats(report: Report) -> str:
    metrics = report.metrics
    sizes = "".join(f"; {name} {size}" for name, size in metrics["groups"].items())
    return (
        f"{metrics['subjects']} subjects ({metrics['added']} read now{sizes}) "
        f"at {metrics['sites']:,} elements."
    )


def shrink_fm(report: Report) -> str:
    metrics = report.metrics
    size = metrics["matrix_size"]
    lines = [
        f"The {metrics['estimator']} mean of {metrics['subjects']} subjects' {size} × {size} matrices "
        f"at {metrics['sites']:,} element(s)."
    ]
    for name, fit in metrics.get("groups", {"": metrics}).items():
        if fit.get("lambda") is not None:
            lines.append(
                f"{name and name + ': '}lambda = {fit['lambda']:.4g}; estimated risk {fit['risk']:.4g}, "
                f"against {fit['risk_log_euclidean']:.4g} without shrinkage."
            )
    if "p_value" in metrics:
        count = metrics["permutations"]
        draws = (
            f"exact, from all {count + 1:,} arrangements" if metrics["exact"] else f"{count:,} permutations"
        )
        lines.append(
            f"Distance between the groups' {metrics['test_estimator']} means: {metrics['statistic']:.4g}, "
            f"p = {metrics['p_value']:.4g} ({draws})."
        )
    for row in metrics.get("subsampling", []):
        losses = ", ".join(f"{name} {row[name]:.4g}" for name in ("log-euclidean", "recursive", "sure"))
        lines.append(f"Mean squared error with {row['n']} {row['group'] or 'subjects'}: {losses}")
    return "\n".join(lines)


def ifme(report: Report) -> str:
    metrics = report.metrics
    added = f" ({metrics['subjects_added']:,} new)" if report.parameters["update"] else ""
    summary = (
        f"The {metrics['estimator']} mean of {metrics['subjects']:,} subjects{added}, at "
        f"{metrics['sites']:,} element(s) in {metrics['dimension']:,} dimensions. Dispersion: "
        f"{math.degrees(metrics['dispersion']):.3g}°."
    )
    if report.parameters["compare_batch"]:
        summary += f"\nAt most {math.degrees(metrics['batch_distance']):.2g}° from the batch mean."
    return summary


def ipga(report: Report) -> str:
    metrics = report.metrics
    lines = [
        f"{metrics['components']} components hold {sum(metrics['explained_variance']):.1%} of the variance "
        f"of {metrics['subjects']:,} subjects."
    ]
    records = metrics.get("classification", [])
    for control, case in dict.fromkeys((row["control"], row["case"]) for row in records):
        pair = [row for row in records if (row["control"], row["case"]) == (control, case)]
        lines.append(
            f"\n{control} against {case}, % over {metrics['repeats']} splits "
            f"(always naming the larger group: {100 * pair[0]['majority_accuracy']:.1f})"
        )
        lines.append(" " * 12 + "".join(f"{row['method']:>7}" for row in pair))
        for rate in ("accuracy", "sensitivity", "specificity"):
            lines.append(f"{rate:<12}" + "".join(f"{100 * row[rate]:7.1f}" for row in pair))
    return "\n".join(lines)


def embed(report: Report) -> str:
    metrics, representation = report.metrics, report.parameters["representation"]
    return (
        f"{metrics['subjects']} subjects embedded as {representation} on {metrics['voxels']:,} voxels "
        f"(alignment: {metrics['alignment']})."
    )


def landmark_average(report: Report) -> str:
    metrics = report.metrics
    subjects = metrics["subjects"] - len(report.failed)
    return (
        f"Averaged {subjects} subject(s) with {metrics['landmarks']} landmarks in {metrics['dimensions']}-D, "
        f"in {metrics['iterations']} iterations. Median distance: {metrics['median_distance']:.4g}.\n"
        f"Outliers: {listing(metrics['outliers'])}."
    )


def landmark_detect(report: Report) -> str:
    metrics = report.metrics
    sizes = " and ".join(f"{name} ({size})" for name, size in metrics["groups"].items())
    return (
        f"Compared {sizes} at {metrics['landmarks']} landmarks. Whole shape: p = {metrics['p_value']:.3g}.\n"
        f"Overlap under 0.5 (the predictor, which is no test): {listing(metrics['predictor'])}.\n"
        f"Unusually large mean momentum (no test either): {listing(metrics['momentum_predictor'])}.\n"
        f"Corrected p of 0.05 or less: {listing(metrics['significant'])}."
    )


def spharm(report: Report) -> str:
    metrics = report.metrics
    return (
        f"Fitted {metrics['functions']:,} functions (degree {metrics['degree']}) to {metrics['vertices']:,} "
        f"vertices{'' if metrics['converged'] else ', without converging'}. RMS error: {metrics['rmse']:.4g}."
    )
