"""The cores and memory that this process may use, on a laptop, in a container or in a batch job."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
# SLURM sets the first only when --cpus-per-task was given. The last three are PBS's, SGE's and LSF's.
_CORE_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")
# A job of `preprocess` is a process that holds a whole subject: 0.8 GB for a 1 mm T1w with a short
# diffusion scan. The other commands' jobs are threads, and hold one image or less.
_BYTES_PER_JOB = {"preprocess": 1.5e9, "examine": 1.5e9}
_BYTES_PER_THREAD = 0.3e9


def _positive(text: str) -> float:
    """A limit, or infinity for the ways of saying that there is none: "max", -1, 0 and nothing."""
    return int(text) if text.isdecimal() and int(text) > 0 else math.inf


def _variable(name: str) -> float:
    return _positive(os.environ.get(name, ""))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, ValueError):
        return []


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's control groups and those above them, whose limits bind it too, in versions 1 and 2.

    A container often sees its own group as the root, so some of these folders do not exist.
    """
    for line in ["0::/", f"1:{controller}:/", *_words(OWN_CGROUPS)]:
        controllers, _, place = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = PurePosixPath(place.lstrip("/"))
            yield from (CGROUP_ROOT / controllers / level for level in (group, *group.parents))


def _cpu_quota(group: Path) -> float:
    words = _words(group / "cpu.max") or [
        word for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us") for word in _words(group / name)
    ]
    return _positive(words[0]) / int(words[1]) if len(words) == 2 else math.inf


def allowed_cores() -> int:
    """The least of the CPU affinity, a container's quota and a batch job's allocation."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allocated = next((count for count in map(_variable, _CORE_VARIABLES) if count < math.inf), cores)
    return math.ceil(min(cores, allocated, *map(_cpu_quota, _cgroups("cpu"))))


def allowed_bytes() -> float:
    """The least of the machine's memory, a container's limit and SLURM's allocation."""
    limits = [
        _variable("SLURM_MEM_PER_NODE") * 2**20,
        _variable("SLURM_MEM_PER_CPU") * 2**20 * allowed_cores(),
    ]
    for group in _cgroups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += map(_positive, _words(group / name))
    with suppress(AttributeError, ValueError, OSError):
        limits.append(_positive(str(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))))
    return min(limits)


def default_jobs(command: str = "") -> int:
    """One job per core, or as many of the command's jobs as fit in memory."""
    fitting = allowed_bytes() / _BYTES_PER_JOB.get(command, _BYTES_PER_THREAD)
    return max(1, int(min(allowed_cores(), fitting)))
