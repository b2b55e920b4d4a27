"""The methods paragraph of `permtest`, which says what this run did, and the sources that it cites."""

from collections.abc import Mapping, Sequence
from typing import Any

Record = Mapping[str, Any]
_OTHER_STATISTICS = {
    "correlation": "the difference of the groups' Pearson correlations",
    "wasserstein": "the ratio of between-group to within-group sums of squared Wasserstein distances on "
    "graph filtrations (Songdechakraiwut and Chung 2023)",
}
_NEIGHBOURS = {
    "surface": "neighbours on the mesh",
    "tracts": "neighbours along each tract",
    "network": "edges joined where they share a node",
}


def _statistic(options: Record, test: Record) -> str:
    name, letter = test["test_statistic"], "F" if test["kind"] == "F" else "t"
    if name in _OTHER_STATISTICS:
        return _OTHER_STATISTICS[name]
    if options["paired"]:
        return "the paired t"
    robust = " with HC2 variances (MacKinnon and White 1985)" if name == "welch" else ""
    if "block_correlation" in test:
        return (
            f"the generalised least-squares {letter}{robust}, for a correlation of "
            f"{test['block_correlation']:.2f} within blocks (Smyth et al. 2005)"
        )
    if test["kind"] == "difference" and not options["covariates"]:
        return f"{name.capitalize()}'s t"
    return f"the least-squares {letter}{robust}" + ", with an intercept for each block" * (
        "block_intercepts" in test
    )


def _one_test(options: Record, test: Record) -> str:
    sides = "two-sided" if options["alternative"] == "two-sided" else f"one-sided ({options['alternative']})"
    sides = "" if test["kind"] == "F" else f", {sides}{' as twice the smaller tail' * test['doubled']}"
    exchanged = test["exchanged"]
    source = " (Freedman and Lane 1983; Winkler et al. 2014)" if "residuals" in exchanged else ""
    source = " (Smith's method; Winkler et al. 2014)" if "column" in exchanged else source
    text = (
        f"The effect “{test['test']}” was tested by {_statistic(options, test)}{sides}. "
        f"Draws came from exchanging {exchanged}{source}, since {test['exchange_reason']}."
    )
    if " and " in exchanged:
        text += " Each p-value is the larger of the two."
    return (
        text
        + {
            "exact": f" All {test['draws'] + 1:,} arrangements were enumerated.",
            "permutation": f" There were {test['draws']:,} random draws, with the observed arrangement "
            "counted among them (Phipson and Smyth 2010).",
            "transposition": " The draws came from a walk of transpositions (Chung et al. 2019) in the "
            f"serial scheme of Besag and Clifford (1989), worth {test['effective_draws']:,} draws.",
        }[test["method"]]
    )


def _spatial(options: Record, space: str | None) -> str:
    neighbours = _NEIGHBOURS.get(space or "", f"{options['connectivity'] or 6}-connectivity")
    if options["tfce"]:
        exponents = f"E = {options['tfce_e']:g}, H = {options['tfce_h']:g}"
        return f"The maps tested were of TFCE scores (Smith and Nichols 2009; {exponents}, {neighbours})."
    if options["cluster_threshold"] is None:
        return ""
    source = ": the network-based statistic (Zalesky et al. 2010)" if space == "network" else ""
    return (
        f"Clusters were formed beyond a statistic of {options['cluster_threshold']:g} ({neighbours}) and "
        f"tested by their {options['cluster_statistic']}{source}."
    )


def methods(
    options: Record, metrics: Record, tests: Sequence[Record], space: str | None, measure: str
) -> str:
    sizes = ", ".join(f"{name}: {size}" for name, size in metrics["groups"].items())
    parts = [
        f"The test was of {measure}, in {metrics['subjects']} rows"
        + (f" ({sizes})." if len(metrics["groups"]) > 1 else ".")
    ]
    if len(columns := metrics["design_columns"]) > 2 or options["covariates"] or options["design"]:
        parts.append(f"The linear model's columns were: {', '.join(columns)}.")
    if options["min_overlap"]:
        parts.append(f"Only elements with a lesion in {options['min_overlap']} or more subjects were tested.")
    if options["smooth"]:
        parts.append(f"Images were smoothed within the mask by a Gaussian of {options['smooth']:g} mm FWHM.")
    if count := tests[0].get("standardized_sites"):
        where = f" at the {count:,} elements where they differed in mean or spread" * (
            count < tests[0]["sites"]
        )
        parts.append(f"Each group was first centred and scaled{where}.")
    parts += [*(_one_test(options, test) for test in tests), _spatial(options, space)]
    if options["tfce"] and any(test["kind"] == "F" for test in tests):
        parts.append("F was converted to z before it was enhanced.")
    if any(test["sites_with_missing_values"] for test in tests):
        parts.append("Where values were missing, the remaining subjects were used.")
    if "p_value" not in tests[0]:
        parts.append(
            f"Over {tests[0]['sites']:,} elements, the family-wise error was controlled by the maximum "
            "(Nichols and Holmes 2002), and the false discovery rate as by Benjamini and Hochberg (1995)."
        )
    if len(tests) > 1:
        parts.append("No correction was made for the number of contrasts.")
    return " ".join(filter(None, parts))
