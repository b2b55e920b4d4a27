"""Stands in for `sbatch`, with the rules that SLURM 22.05 was seen to follow. Jobs run at once, in turn.

The folder in STAND_IN keeps each job's fate: "ok", "failed", "cancelled" or "waits for ever".
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.system.processes import ROOT, environment


def install(folder, max_array_size=1001, max_jobs=100):
    """Put SLURM's commands in a folder, and return the environment in which they are found."""
    (folder / "jobs").mkdir(parents=True)
    for name, line in {
        "sbatch": f'cd "{ROOT}" && exec "{sys.executable}" -m {__name__} {max_array_size} {max_jobs} "$@"',
        "scontrol": f"echo 'MaxArraySize            = {max_array_size}'",
        "scancel": 'echo "$@" > "$STAND_IN/cancelled"',
    }.items():
        (folder / name).write_text(f"#!/bin/sh\n{line}\n")
        (folder / name).chmod(0o755)
    return {"PATH": f"{folder}{os.pathsep}{environment()['PATH']}", "STAND_IN": str(folder)}


def _start(script, job, task, log):
    name = re.search(r"--job-name=(\S+)", Path(script).read_text())[1]
    fields = {"%": "%", "x": name, "j": job, "A": job, "a": str(task)}
    variables = {"SLURM_JOB_NAME": name, "SLURM_JOB_ID": job, "SLURM_CPUS_PER_TASK": "1"}
    if task:
        variables |= {"SLURM_ARRAY_JOB_ID": job, "SLURM_ARRAY_TASK_ID": str(task)}
    with Path(re.sub("%(.)", lambda found: fields[found[1]], log)).open("w") as file:
        # SLURM runs a copy of the script, which therefore cannot find its neighbours by $0.
        command = ["bash", "-c", Path(script).read_text()]
        return subprocess.Popen(command, env=os.environ | variables, stdout=file, stderr=file)


def sbatch(max_array_size, max_jobs, *words):
    options = dict(word[2:].partition("=")[::2] for word in words[:-1])
    jobs = Path(os.environ["STAND_IN"]) / "jobs"
    job = str(len(list(jobs.iterdir())) + 1)
    last = int(options.get("array", "-0").split("-")[1])
    if last >= int(max_array_size) or int(job) > int(max_jobs):
        sys.exit("sbatch: error: Batch job submission failed")
    kind, *earlier = options.get("dependency", "").split(":")
    fates = {(jobs / one).read_text() for one in earlier}
    if "waits for ever" in fates:
        fate = "waits for ever"
    elif kind == "afterok" and fates != {"ok"}:
        fate = "cancelled" if options.get("kill-on-invalid-dep") == "yes" else "waits for ever"
    else:
        tasks = [_start(words[-1], job, task, options["output"]) for task in range(1, last + 1) or [0]]
        fate = "ok" if {task.wait() for task in tasks} == {0} else "failed"
    (jobs / job).write_text(fate)
    print(f"{job};cluster")


if __name__ == "__main__":
    sbatch(*sys.argv[1:])
