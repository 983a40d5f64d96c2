"""Whether a partition can ever run a job. Slurm accepts many that it cannot, and lets them wait for ever."""

import math
import re
from collections.abc import Iterator, Mapping

from hpcabc.cluster.slurm.scripts import megabytes, script_options, time_limit_seconds
from hpcabc.cluster.slurm.site import ask
from hpcabc.errors import InputError


def _most(partition: Mapping[str, str], key: str) -> float:
    return int(partition[key]) if partition.get(key, "").isdecimal() else math.inf


def _excesses(
    options: Mapping[str, str], partition: Mapping[str, str], nodes: list[tuple[int, int]], exempt: str
) -> Iterator[str]:
    """`nodes` are each one's cores and megabytes, and `exempt` is the flags of the job's QOS."""
    count, tasks, threads = (int(options.get(key, 1)) for key in ("nodes", "ntasks", "cpus-per-task"))
    longest = partition.get("MaxTime", "")
    is_limited = (
        longest[:1].isdecimal() and "PartitionTimeLimit" not in exempt and "reservation" not in options
    )
    if is_limited and (time_limit_seconds(options["time"]) or math.inf) > time_limit_seconds(longest):
        yield f"allows at most {longest}, and the job asks for {options['time']}. Lower time"
    most = min(len(nodes), math.inf if "PartitionMaxNodes" in exempt else _most(partition, "MaxNodes"))
    if count > most:
        yield f"allows at most {most:,} nodes, and the job asks for {count:,}. Lower nodes"
    memory = megabytes(options.get("mem")) or 0
    if memory > (most := min(max(size for _, size in nodes), _most(partition, "MaxMemPerNode"))):
        yield f"allows at most {most:,}M on a node, and the job asks for {options['mem']}. Lower memory"
    cores = [min(cores, _most(partition, "MaxCPUsPerNode")) for cores, size in nodes if size >= memory]
    room = sum(sorted((own // threads for own in cores), reverse=True)[:count])
    if tasks > room and "overcommit" not in options:
        yield (
            f"has cores for at most {room:,} such tasks on {count:,} of its nodes, and the job asks for "
            f"{tasks:,}. Raise nodes, or lower tasks or cpus_per_task"
        )


def check_limits(script: str, defaults: Mapping[str, str]) -> None:
    """`defaults` is the environment that it will be submitted in. Of several partitions, one must suit."""
    inherited = {
        key: defaults.get(f"SBATCH_{key.upper()}") for key in ("partition", "qos", "reservation", "clusters")
    }
    options = {key: value for key, value in inherited.items() if value} | script_options(script)
    cluster = [f"--clusters={options['clusters']}"] if "clusters" in options else []
    listed = (ask("scontrol", *cluster, "--all", "--oneliner", "show", "partition") or "").splitlines()
    named = options["partition"].split(",") if "partition" in options else None
    partitions = [
        one
        for one in (dict(re.findall(r"(\w+)=(\S*)", line)) for line in listed)
        if (one.get("PartitionName") in named if named else one.get("Default") == "YES")
    ]
    exempt = "qos" in options and ask("sacctmgr", "-nP", "show", "qos", options["qos"], "format=flags")
    faults = []
    for partition in partitions:
        name = partition["PartitionName"]
        sizes = ask("sinfo", *cluster, "--noheader", "--Node", f"--partition={name}", "--format=%c %m") or ""
        nodes = [(int(cores), int(size)) for cores, size in re.findall(r"^(\d+) (\d+)", sizes, re.MULTILINE)]
        if not nodes or not (excess := next(_excesses(options, partition, nodes, exempt or ""), None)):
            return
        faults.append(f"The partition {name} {excess}")
    if faults:
        raise InputError(f"{faults[0]} in [slurm], or name another partition. The job would never start.")
