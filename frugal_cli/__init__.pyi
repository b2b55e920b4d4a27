from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, overload

from frugal_cli.mixture.estimator import OnlineMixture as OnlineMixture
from frugal_cli.reports.report import Report as Report
from frugal_cli.runtime.errors import InputError as InputError
from frugal_cli.runtime.errors import RunError as RunError
from frugal_cli.runtime.settings import Settings as Settings
from frugal_cli.workflows.demo import demo as _demo
from frugal_cli.workflows.detect import detect as _detect
from frugal_cli.workflows.embed import embed as _embed
from frugal_cli.workflows.evaluate import evaluate as _evaluate
from frugal_cli.workflows.examine import examine as _examine
from frugal_cli.workflows.fit_reference import fit_reference as _fit_reference
from frugal_cli.workflows.ifme import ifme as _ifme
from frugal_cli.workflows.ipga import ipga as _ipga
from frugal_cli.workflows.landmark_average import landmark_average as _landmark_average
from frugal_cli.workflows.landmark_detect import landmark_detect as _landmark_detect
from frugal_cli.workflows.online_stats import online_stats as _online_stats
from frugal_cli.workflows.permtest import permtest as _permtest
from frugal_cli.workflows.preprocess import preprocess as _preprocess
from frugal_cli.workflows.shrink_fm import shrink_fm as _shrink_fm
from frugal_cli.workflows.simulate import simulate as _simulate
from frugal_cli.workflows.spharm import spharm as _spharm

__version__: str
COMMANDS: tuple[str, ...]

_P = ParamSpec("_P")

class _Command(Protocol[_P]):
    @overload
    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> Report: ...
    # A DataFrame, array or image in place of a path, or a string in place of a list.
    @overload
    def __call__(self, *args: Any, **kwargs: Any) -> Report: ...

def _command(workflow: Callable[_P, Report]) -> _Command[_P]: ...

demo = _command(_demo)
detect = _command(_detect)
embed = _command(_embed)
evaluate = _command(_evaluate)
examine = _command(_examine)
fit_reference = _command(_fit_reference)
ifme = _command(_ifme)
ipga = _command(_ipga)
landmark_average = _command(_landmark_average)
landmark_detect = _command(_landmark_detect)
online_stats = _command(_online_stats)
permtest = _command(_permtest)
preprocess = _command(_preprocess)
shrink_fm = _command(_shrink_fm)
simulate = _command(_simulate)
spharm = _command(_spharm)
