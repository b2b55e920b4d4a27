from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from frugal_cli.options.declaration import FILES, SUBJECTS, CommandOptions, Option, Out, PathLike
from frugal_cli.options.shared import Frame, GroupBy, StackOptions, StackPath
from frugal_cli.runtime import limits
from frugal_cli.runtime.settings import GROUP_COLUMN

_SUBSAMPLING = "Subsampling"


@dataclass(frozen=True)
class ShrinkFmOptions(StackOptions, CommandOptions):
    """Average tensors or SPD matrices, and compare groups.

    STACK is an array of subjects × [elements ×] n × n, a cohort of tensor images on one grid, or a table of
    tensors along tracts. Writes `mean` (or `mean_GROUP`) in the input's format, with its `fa` and `md`
    and each element's `shrinkage`. Shrinkage lowers the error for small groups. Two groups also get a
    permutation test, overall and per element.
    """

    EXAMPLES = (
        "frugal shrink-fm cohort.tsv --tensor-format fsl --mask mask.nii.gz -o atlas",
        "frugal shrink-fm tracts.npy --participants people.tsv --groups control,patient -o tracts",
    )
    REFERENCES = """Yang and Vemuri (2019), Shrinkage estimation on the manifold of symmetric
        positive-definite matrices with applications to neuroimaging."""

    stack: StackPath
    out: Out
    _: KW_ONLY
    estimator: Annotated[
        Literal["sure", "log-euclidean", "affine", "recursive"],
        Option("sure shrinks the log-Euclidean means; the last two are affine-invariant."),
    ] = "sure"
    tensor_format: Annotated[
        Literal["fsl", "mrtrix", "dipy"] | None,
        Option(
            "The order of six values. fsl, and dipy_fit_dti's default: xx xy xz yy yz zz. "
            "mrtrix: xx yy zz xy xz yz. dipy: xx xy yy xz yz zz.",
            section=FILES,
        ),
    ] = None
    frame: Frame = None
    group_by: GroupBy = GROUP_COLUMN
    groups: Annotated[
        Sequence[str] | None, Option("A mean for each of these groups; two are also tested.", "A,B", SUBJECTS)
    ] = None
    permutations: Annotated[
        int, Option("Permutations for the test; 0 skips it.", "N", minimum=0, maximum=limits.PERMUTATIONS)
    ] = 10_000
    variance: Annotated[
        float | PathLike | None,
        Option(
            "The variance of one subject's logarithm, in each coordinate: a number, or a .npy or an image "
            "with one per element.",
            "A|FILE",
            if_none="estimated",
        ),
    ] = None
    min_eigenvalue: Annotated[
        float | None,
        Option(
            "Leave out matrices with an eigenvalue up to this.",
            "X",
            if_none="those that a tensor fit clipped",
            minimum=0,
        ),
    ] = None
    subsample: Annotated[
        Sequence[int] | None,
        Option("Compare the estimators on subsamples of these sizes, such as 3,5,10.", "SIZES", _SUBSAMPLING),
    ] = None
    repeats: Annotated[
        int, Option("Subsamples of each size.", "N", _SUBSAMPLING, minimum=1, maximum=1_000_000)
    ] = 1_000
