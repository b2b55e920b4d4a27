"""What `preprocess` says of a study as a whole: what it took, what it lacks, and what it passed over."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from frugal_cli.io.study.bids import CONTRASTS, Subject
from frugal_cli.io.study.bids_files import suffix_of
from frugal_cli.io.study.derivatives import B_VALUES, read_preprocessing
from frugal_cli.runtime.errors import listing
from frugal_cli.runtime.messages import warn


def _taken(subject: Subject) -> str:
    pipelines = subject.pipelines
    parts = {
        f"the T1w of {pipelines.get('t1w')}": "t1w" in pipelines,
        "a brain mask": pipelines and subject.mask,
        "labels in place of an atlas": subject.labels,
        f"the diffusion series of {pipelines.get('dwi')}, which is not corrected again": "dwi" in pipelines,
    }
    return "; ".join(text for text, taken in parts.items() if taken)


def warn_of_inputs(chosen: Sequence[Subject], everyone: Sequence[Subject]) -> None:
    lacking = [subject.id for subject in chosen if not subject.runs]
    if lacking and any(subject.runs for subject in everyone):
        warn("no-diffusion", f"With no diffusion scan, so with no FA or MD: {listing(lacking)}.")
    for name, suffix in CONTRASTS.items():
        lacking = [subject.id for subject in chosen if name not in subject.contrasts]
        if lacking and any(name in subject.contrasts for subject in everyone):
            warn("contrast-missing", f"With no {suffix} scan, so with n/a for {name}: {listing(lacking)}.")
    lacking = [subject.id for subject in chosen if not subject.labels]
    if lacking and any(subject.labels for subject in everyone):
        warn("labels-missing", f"With no labels of their own, so with n/a for labels: {listing(lacking)}.")
    routes, unread = defaultdict(list), defaultdict(list)
    for subject in chosen:
        routes[_taken(subject)].append(subject.id)
        for path in subject.unread:
            unread[suffix_of(path)].append(path.name)
    for taken, names in routes.items():
        if taken:
            warn("ready-made-input", f"Taken for {listing(names)}: {taken}.")
    if unread:
        warn(
            "scans-not-read",
            f"Not used: {'; '.join(listing(names, 3) for names in unread.values())}. Of each session, frugal "
            "reads the magnitude T1w, UNIT1, FLAIR and T2w in anat/, and the series in dwi/ with their field "
            "maps, named as in BIDS.",
        )


def warn_of_b_values(preprocessed_t1ws: Mapping[str, Path]) -> None:
    protocols = defaultdict(list)
    for name, t1w in preprocessed_t1ws.items():
        if b_values := read_preprocessing(t1w).get(B_VALUES):
            protocols[b_values].append(name)
    if len(protocols) > 1:
        found = "; ".join(f"b = {b_values} for {listing(names, 6)}" for b_values, names in protocols.items())
        warn(
            "b-values-differ",
            f"The tensors are fitted to different b-values: {found}. MD falls as b rises, and FA changes "
            "too, so compare only subjects of one protocol.",
        )
