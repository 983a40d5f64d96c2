"""Writing and submitting sbatch scripts. The ready scripts in slurm/ come from the same template."""

import math
import re
import shlex
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from hpcabc.cluster.launch import environment_outside_job
from hpcabc.errors import HpcabcError, InputError

SCRIPTS = ("pipeline", "array", "infer")
_NEVER_INHERITED = ("SBATCH_ARRAY_INX", "SBATCH_WAIT")
_MEGABYTES = {"K": 1 / 1024, "": 1, "M": 1, "G": 1024, "T": 1024**2}


def _directive_value(value: object) -> str:
    """sbatch splits its lines itself: quotes and backslashes work there, and nothing is expanded."""
    text = str(value)
    if not text.isprintable():
        raise InputError(
            f"{text!r} has a line break or control character, which Slurm cannot take. Rename it."
        )
    return (
        text if shlex.quote(text) == text else '"{}"'.format(text.replace("\\", "\\\\").replace('"', '\\"'))
    )


def time_limit_seconds(time: str) -> int:
    """Slurm reads a bare number as minutes, A:B as minutes and seconds, and D-A:B as hours and minutes."""
    days, _, clock = time.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    return int(days or 0) * 86400 + sum(part * unit for part, unit in zip(parts, units, strict=False))


def megabytes(memory: str | None) -> float | None:
    found = re.fullmatch(r"(\d+)([KMGT]?)B?", (memory or "").upper())
    return int(found[1]) * _MEGABYTES[found[2]] if found else None


def _memory_of_array_task(settings: Mapping[str, Any]) -> str | None:
    """`memory` is for a node, so one task gets a rank's share of it. Slurm's 0 means all that a node has."""
    ranks = math.ceil((settings["tasks"] or settings["nodes"]) / settings["nodes"])
    size = megabytes(settings["memory"])
    if settings["array_memory"] or size is None or (ranks == 1 and size):
        return settings["array_memory"] or settings["memory"]
    return f"{math.ceil(size / ranks)}M" if size else None


def share_of_gpus(gpus: int | str, part: int, whole: int) -> str | None:
    """Rounded up, and of the same kind."""
    kind, colon, count = str(gpus).rpartition(":")
    share = math.ceil(int(count) * part / whole)
    return f"{kind}{colon}{share}" if share else None


def _directive(option: str) -> str:
    name, equals, value = option.partition("=") if option.startswith("--") else (option[:2], " ", option[2:])
    return name + (equals + _directive_value(value) if value else "")


def _script_words(script: str) -> list[str]:
    lines = (line.removeprefix("#SBATCH ") for line in script.splitlines() if line.startswith("#SBATCH "))
    return [word for line in lines for word in shlex.split(line)]


def script_options(script: str) -> dict[str, str]:
    """Those with long names."""
    parts = (word[2:].partition("=") for word in _script_words(script) if word.startswith("--"))
    return {name: value for name, _, value in parts}


def render_script(kind: str, settings: Mapping[str, Any], values: Mapping[str, Any] | None = None) -> str:
    """`settings` is a [slurm] section. Without `values`, the script takes its paths as arguments."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hpcabc.cluster.slurm"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        comment_start_string="<#",  # bash has its own use for {#
    )
    environment.filters.update(
        quote=lambda value: shlex.quote(str(value)), directive=_directive_value, option=_directive
    )
    # A warning that comes before the job has started would stop it at once, every time.
    limit = time_limit_seconds(settings["time"])
    warning = min(settings["warning_seconds"], max(1, limit // 4)) if limit else settings["warning_seconds"]
    memory = _memory_of_array_task(settings) if kind == "array" else settings["memory"]
    ranks = settings["tasks"] or settings["nodes"]
    gpus = share_of_gpus(settings["gpus"], 1, ranks) if kind == "array" else settings["gpus"]
    return environment.get_template("job.sbatch.jinja").render(
        {**settings, "kind": kind, "warning": warning, "memory": memory, "gpus": gpus, "given": values}
    )


def submit_script(script: Path, *, after: str | None = None, needs_environment: bool = False) -> str:
    """The job's id, with ";cluster" if it went to another one.

    A script that loads no modules `needs_environment`, even at a site that exports none.
    """
    if not shutil.which("sbatch"):
        raise InputError(
            "sbatch was not found. Submit from a login node, or print the scripts with --dry-run."
        )
    number, _, cluster = (after or "").partition(";")
    waiting = [f"--dependency=afterok:{number}", "--kill-on-invalid-dep=yes"] if after else []
    waiting += [f"--clusters={cluster}"] if cluster else []
    environment = {
        key: value for key, value in environment_outside_job().items() if key not in _NEVER_INHERITED
    }
    export = ["--export=ALL"] * (needs_environment and environment.get("SBATCH_EXPORT", "").upper() == "NONE")
    # Variables such as SBATCH_PARTITION outrank a script's own lines, but not the command line.
    command = [
        "sbatch",
        "--parsable",
        *export,
        *_script_words(script.read_text("utf-8")),
        *waiting,
        str(script),
    ]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        raise HpcabcError(
            f"Slurm refused {script}: {done.stderr.strip()}\nCheck the [slurm] section of the job."
        )
    return done.stdout.strip().splitlines()[-1]


def ready_scripts(settings: Mapping[str, Any]) -> dict[str, str]:
    """The content of slurm/, by file name."""
    return {f"{kind}.sbatch": render_script(kind, {**settings, "nodes": 2, "tasks": 2}) for kind in SCRIPTS}
