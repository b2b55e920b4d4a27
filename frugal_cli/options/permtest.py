from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Annotated, Literal

from frugal_cli.options.declaration import FILES, CommandOptions, Option, Out, PathLike
from frugal_cli.options.shared import GroupBy, StackOptions, StackPath
from frugal_cli.runtime import limits
from frugal_cli.runtime.settings import GROUP_COLUMN

_DESIGN, _FSL, _SHUFFLING, _SPACE = "What to test", "FSL's design files", "Shuffling", "Clusters and TFCE"
_MAPS = "Preparing the maps"


@dataclass(frozen=True)
class PermtestOptions(StackOptions, CommandOptions):
    """Test groups, slopes or contrasts by permutation.

    Writes stat, effect, p, p_fwe and p_fdr in the input's kind of file, with tables of clusters, peaks and
    the null distribution. The p-values are plain ones, not 1 - p.
    """

    EXAMPLES = (
        "frugal permtest cohort.tsv --feature fa --groups patient,control --covariates age --tfce -o test",
        "frugal permtest nodes.csv --feature fa --participants subjects.csv --test age -o test",
        "frugal permtest all_FA.nii.gz --mask mask.nii.gz --design design.mat --contrast design.con --tbss "
        "-o test",
    )
    REFERENCES = """Winkler et al. 2014, NeuroImage 92:381; Smith and Nichols 2009, NeuroImage 44:83; Chung et
        al. 2019, Rapid acceleration of the permutation test via transpositions."""
    RUNS_ON_CLUSTER = True

    stack: StackPath
    out: Out
    _: KW_ONLY
    groups: Annotated[
        Sequence[str] | None,
        Option("The groups to compare.", "A,B", _DESIGN, if_none="the only two, alphabetically"),
    ] = None
    group_by: GroupBy = GROUP_COLUMN
    test: Annotated[
        str | None,
        Option(
            "A slope for numbers, t or F for categories, `intercept` for one sample, or an interaction such "
            "as group:age.",
            "COLUMN",
            _DESIGN,
            if_none="the two groups",
        ),
    ] = None
    covariates: Annotated[
        Sequence[str] | None,
        Option(
            "Columns to adjust for, such as age,sex. Numbers get a slope, and text gives categories. "
            "lesion_volume is measured from the maps, unless a table has it.",
            "COLUMNS",
            _DESIGN,
        ),
    ] = None
    categorical: Annotated[
        Sequence[str] | None,
        Option("Columns whose numbers are categories, such as scanner codes.", "COLUMNS", _DESIGN),
    ] = None
    statistic: Annotated[
        Literal["welch", "student", "correlation", "wasserstein"] | None,
        Option(
            "t or F with unequal or pooled variances, the difference of the groups' correlations between two "
            "columns, or the Wasserstein ratio of networks.",
            section=_DESIGN,
            if_none="welch for groups, else student",
        ),
    ] = None
    alternative: Annotated[
        Literal["two-sided", "greater", "less"],
        Option("greater means that A is above B, or that the effect is positive.", section=_DESIGN),
    ] = "two-sided"
    standardize: Annotated[
        bool | None,
        Option(
            "For correlations: centre and scale each group first.",
            section=_DESIGN,
            if_none="where they differ",
        ),
    ] = None

    smooth: Annotated[
        float | None,
        Option(
            "Smooth each image within the mask, by a Gaussian this wide in mm.",
            "FWHM",
            _MAPS,
            minimum=0,
            maximum=100,
        ),
    ] = None
    min_overlap: Annotated[
        int | None,
        Option("For lesion maps: test only where this many subjects have a lesion.", "N", _MAPS, minimum=1),
    ] = None

    design: Annotated[
        PathLike | None, Option("design.mat, or a plain matrix, with one row per subject.", "FILE", _FSL)
    ] = None
    contrast: Annotated[
        PathLike | None, Option("design.con, or a plain matrix. Each row is a t test.", "FILE", _FSL)
    ] = None
    f_tests: Annotated[
        PathLike | None, Option("design.fts. Each row marks the contrasts of an F test.", "FILE", _FSL)
    ] = None
    demean: Annotated[bool, Option("Add an intercept to a design that has none.", section=_FSL)] = False

    paired: Annotated[
        bool,
        Option(
            "Pair subjects by a column `pair`, by a repeated ID or its sessions, or else by order.",
            section=_SHUFFLING,
        ),
    ] = False
    pair_by: Annotated[
        str | None, Option("The column that identifies pairs; implies --paired.", "COLUMN", _SHUFFLING)
    ] = None
    blocks: Annotated[
        str | Path | None,
        Option(
            "Exchangeability blocks, such as people or families; or FSL's design.grp.", "COLUMN", _SHUFFLING
        ),
    ] = None
    block_mode: Annotated[
        Literal["auto", "within", "whole"],
        Option(
            "auto shuffles within blocks, between them or both, wherever what is tested varies.",
            section=_SHUFFLING,
        ),
    ] = "auto"
    exchange: Annotated[
        Literal["auto", "permute", "flip", "both"],
        Option(
            "Permute, flip signs, or take the larger p of both. auto goes by design and data.",
            section=_SHUFFLING,
        ),
    ] = "auto"
    permutations: Annotated[
        int,
        Option(
            "The number of independent shuffles.", "N", _SHUFFLING, minimum=1, maximum=limits.PERMUTATIONS
        ),
    ] = 10_000
    method: Annotated[
        Literal["auto", "transposition", "permutation", "exact"],
        Option(
            "auto is exact if that takes no more draws than asked for, and else permutation.",
            section=_SHUFFLING,
        ),
    ] = "auto"
    two_sided: Annotated[
        Literal["auto", "absolute", "doubled"],
        Option(
            "Count absolute values, or double the smaller tail as SciPy does. auto doubles for unequal "
            "groups that are small enough to enumerate.",
            section=_SHUFFLING,
        ),
    ] = "auto"

    tfce: Annotated[bool, Option("Test threshold-free cluster enhancement scores.", section=_SPACE)] = False
    tbss: Annotated[bool, Option("TFCE for a TBSS skeleton: E = 1 and 26 neighbours.", section=_SPACE)] = (
        False
    )
    tfce_e: Annotated[
        float | None, Option("TFCE's exponent of extent.", "E", _SPACE, if_none="0.5", minimum=0, maximum=3)
    ] = None
    tfce_h: Annotated[
        float | None, Option("TFCE's exponent of height.", "H", _SPACE, if_none="2", minimum=0, maximum=4)
    ] = None
    cluster_threshold: Annotated[
        float | None,
        Option(
            "Test clusters beyond this t or F. For matrices, the network-based statistic.",
            "T",
            _SPACE,
            positive=True,
        ),
    ] = None
    cluster_statistic: Annotated[
        Literal["extent", "mass"] | None,
        Option("A cluster's size, or its sum of the statistic.", section=_SPACE, if_none="mass"),
    ] = None
    connectivity: Annotated[
        int | None, Option("A voxel's neighbours: 6, 18 or 26.", "N", _SPACE, if_none="6")
    ] = None
    mesh: Annotated[
        PathLike | Sequence[PathLike] | None,
        Option(
            "The surface that values at vertices lie on. Repeat it for left, then right.",
            "FILE",
            _SPACE,
            repeatable=True,
        ),
    ] = None

    alpha: Annotated[
        float,
        Option(
            "The significance level, for the summary and the figures.", "P", FILES, minimum=1e-9, maximum=0.5
        ),
    ] = 0.05
    one_minus_p: Annotated[bool, Option("Also write 1 - p maps, as randomise does.", section=FILES)] = False
