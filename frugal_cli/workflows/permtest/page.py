"""Hands what `permtest` found to its page."""

import numpy as np

from frugal_cli.inference.permutation.engine import as_float64, element_chunks
from frugal_cli.inference.statistics.sums import deviations
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages import permtest as pages
from frugal_cli.reports.pages.permtest_answer import answer
from frugal_cli.reports.pages.words import image_in_words, in_a_row
from frugal_cli.runtime.arrays import Array
from frugal_cli.workflows.permtest.design import Model
from frugal_cli.workflows.permtest.results import ContrastOutcome
from frugal_cli.workflows.permtest.space import Space
from frugal_cli.workflows.permtest.study import GroupData
from frugal_cli.workflows.shared.run import Run

_NAMED_FEATURES = 2


@np.errstate(all="ignore")
def _mean_map(study: GroupData, space: Space) -> Array:
    means = [deviations(as_float64(study.values[:, part]))[1] for part in element_chunks(study.values)]
    return np.concatenate(means).reshape(space.shape[0], -1)[:, 0]


def build(run: Run, study: GroupData, space: Space, model: Model, outcomes: list[ContrastOutcome]) -> Page:
    options = run.parameters
    measure = in_a_row([image_in_words(name) for name in space.features[:_NAMED_FEATURES]])
    measure = measure if 0 < len(space.features) <= _NAMED_FEATURES else "the measure"
    page = pages.start(options, run.metrics, [one.metrics for one in outcomes], space.kind, measure)
    background = _mean_map(study, space) if space.layout.grid else None
    for outcome in outcomes:
        contrast, metrics = outcome.test.contrast, outcome.metrics
        own = options | {"alternative": outcome.test.alternative}
        said = answer(metrics, measure, list(study.groups), options["alpha"], outcome.clusters, outcome.peaks)
        page.answer.append(f"{contrast.key}: {said}" if contrast.key else said)
        pages.add_facts(page, own, metrics, key=contrast.key)
        if study.topology:
            pages.add_topology(page, run.metrics, study.topology.filtrations, study.topology.nodes)
        elif len(outcome.distinct) == 1:
            ends = np.cumsum(list(map(len, study.groups.values())))[:-1]
            values = dict(zip(study.groups, np.split(study.values[:, :][:, 0], ends), strict=True))
            slope = (contrast.name, contrast.tested[:, 0]) if contrast.kind in ("slope", "contrast") else None
            pages.add_subjects(page, values, space.features, slope, paired=options["paired"])
        else:
            maps = {name: values.reshape(space.shape) for name, values in outcome.maps.items()}
            place = pages.MapSpace(space.layout, background, space.meshes, space.vertices)
            pages.add_maps(page, own, metrics, maps, place, outcome.clusters, outcome.peaks)
        pages.add_null(page, own, metrics, outcome.maps, outcome.null)
    if not study.topology:
        pages.add_design(page, model.columns, paired=options["paired"])
    return page
