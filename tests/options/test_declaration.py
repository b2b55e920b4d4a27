import inspect
import math
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

import pytest

from frugal_cli import InputError
from frugal_cli.geometry.sphere.pga import METHODS
from frugal_cli.io.stacks.tensors import TENSOR_ORDERS
from frugal_cli.mri.dwi.odf_harmonics import SH_BASES
from frugal_cli.options.declaration import CommandOptions, Option, Out, declaration_of, keywords, parameters
from frugal_cli.options.detect import ScoringOptions
from frugal_cli.options.preprocess import ProcessingOptions
from frugal_cli.workflows.shared.workflow import workflow


@dataclass(frozen=True)
class CombinedOptions(ProcessingOptions, ScoringOptions, CommandOptions):
    """Take the options of two commands."""

    out: Out
    _: KW_ONLY
    width: Annotated[float, Option("The kernel's width.", "MM", positive=True)] = 1.0


@workflow(CombinedOptions)
def combined(run, options):
    run.start()
    run.metrics |= keywords(options, ScoringOptions)
    return run.finish()


def test_a_command_inherits_groups_of_options_with_their_help_and_conversions(tmp_path):
    assert {"out", "width", "denoise_t1w", "min_cluster"} <= set(inspect.signature(combined).parameters)
    assert "width : float, default=1.0\n    The kernel's width. In mm." in combined.__doc__
    report = combined(tmp_path, within_subject="flair,t2w", denoise_t1w=False)
    assert report.metrics["within_subject"] == ["flair", "t2w"] and "denoise_t1w" not in report.metrics
    assert report.parameters["denoise_t1w"] is False and report.parameters["width"] == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"width": 0}, "--width is 0.0, but it must be above 0"),
        ({"min_cluster": math.nan}, "--min-cluster is nan, but it must be at least 0"),
        ({"resolution": 9}, "--resolution is 9.0, but it must be between"),
        ({"susceptibility": "topup"}, "--susceptibility cannot be 'topup'"),
    ],
)
def test_a_value_is_checked_before_the_work_starts(tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        combined(tmp_path / "out", **given)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("command", "name", "table"),
    [
        ("shrink-fm", "tensor_format", TENSOR_ORDERS),
        ("ifme", "sh_basis", SH_BASES),
        ("ipga", "method", METHODS),
    ],
)
def test_declared_choices_are_the_implemented_ones(command, name, table):
    (parameter,) = (one for one in parameters(declaration_of(command)) if one.name == name)
    assert set(parameter.choices) == set(table)
