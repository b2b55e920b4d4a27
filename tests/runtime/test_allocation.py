import os

import pytest

from frugal_cli.runtime import allocation
from frugal_cli.runtime.allocation import default_jobs

GB = 10**9
V1 = "4:memory:/job/step\n2:cpu,cpuacct:/job/step\n0::/"


@pytest.fixture(autouse=True)
def large_machine(monkeypatch, tmp_path):
    """64 cores and 1 TB, outside any batch job or control group."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(os, "sysconf", lambda _: 10**6, raising=False)
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(allocation, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(allocation, "OWN_CGROUPS", tmp_path / "own")


@pytest.mark.parametrize(
    ("files", "jobs"),
    [
        ({}, 64),
        ({"own": "0::/", "cpu.max": "max 100000", "memory.max": "max"}, 64),
        ({"own": "0::/", "cpu.max": "200000 100000"}, 2),
        ({"own": "0::/", "cpu.max": "20000 100000"}, 1),
        ({"own": "0::/pod/box", "pod/cpu.max": "250000 100000", "pod/box/cpu.max": "max 100000"}, 3),
        ({"own": "0::/pod/box", "pod/other/cpu.max": "100000 100000"}, 64),
        ({"own": "0::/as/the/host/sees/it", "cpu.max": "400000 100000"}, 4),
        ({"own": "0::/box", "box/memory.max": 8 * GB}, 5),
        ({"own": "0::/box", "box/memory.max": "max", "box/memory.high": GB // 2}, 1),
        ({"own": V1, "cpu,cpuacct/job/cpu.cfs_quota_us": 3000, "cpu,cpuacct/job/cpu.cfs_period_us": 1000}, 3),
        ({"own": V1, "cpu/cpu.cfs_quota_us": 2000, "cpu/cpu.cfs_period_us": 1000}, 2),
        ({"own": V1, "cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 1000}, 64),
        ({"own": V1, "memory/job/step/memory.limit_in_bytes": 3 * GB}, 2),
        ({"own": V1, "memory/memory.limit_in_bytes": 2**63 - 4096}, 64),
    ],
)
def test_a_containers_limits_set_the_jobs(tmp_path, files, jobs):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert default_jobs("preprocess") == jobs


@pytest.mark.parametrize(
    ("variables", "jobs"),
    [
        ({"SLURM_CPUS_PER_TASK": "3", "SLURM_CPUS_ON_NODE": "12"}, 3),
        ({"SLURM_CPUS_PER_TASK": "", "SLURM_CPUS_ON_NODE": "12"}, 12),
        ({"SLURM_CPUS_PER_TASK": "128"}, 64),
        ({"SLURM_CPUS_PER_TASK": "8", "SLURM_MEM_PER_NODE": "4096"}, 2),
        ({"SLURM_CPUS_PER_TASK": "8", "SLURM_MEM_PER_NODE": "0"}, 8),
        ({"SLURM_CPUS_PER_TASK": "8", "SLURM_MEM_PER_CPU": "1024"}, 5),
        ({"NSLOTS": "6"}, 6),
    ],
)
def test_a_batch_jobs_allocation_sets_the_jobs(variables, jobs):
    os.environ.update(variables)
    assert default_jobs("preprocess") == jobs


def test_threads_need_less_memory_than_processes():
    os.environ["SLURM_MEM_PER_NODE"] = "2048"
    assert (default_jobs("preprocess"), default_jobs("permtest")) == (1, 7)
