"""Feeds damaged input to the parsers that hpcabc has of its own. Each must give a result or an InputError.

    python benchmarks/fuzz.py [PARSER ...] [--attempts 5000] [--seed 1]

Each input may take ten seconds of processor time, and the whole run 4 GB.
"""

import argparse
import gzip
import random
import resource
import shutil
import signal
import struct
import tempfile
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

import hpcabc
from hpcabc.cautions import Caution
from hpcabc.errors import InputError, log
from hpcabc.expressions import Expression
from hpcabc.formats.observations import read_observations
from hpcabc.formats.opening import open_sheet
from hpcabc.formats.program_output import parse_arrays, parse_statistics

PIECES = [
    *(bytes([byte]) for byte in b'\0\n\r\t ,;"#-.eE[](){}`\xff\xb5'),
    *(
        b"9" * 30,
        b"1e999",
        b"NA",
        b"\xff\xff\xff\x7f",
        b"\xef\xbb\xbf",
        b"\xff\xfe",
        b"d0_0",
        b"\xc2\xb2",
        b"[99999]",
    ),
    *(b" " * 5000, b"1" * 5000, b"(" * 300),
]
TEXTS = [
    b'A title\n"a","s"\nyears,kg\n1.5,"1,234.5"\n2.5,NA\n',
    b"a;s\n1,5;2\n3;4,5\n",
    b"# a s\n1 2\n3 4\n",
    b"a = 1\ns = 2\n",
    gzip.compress(b"a s\n1 2\n3 4\n", mtime=0),
]
HEADER = (
    "scenario 1 [1] (1)\nN\nhistorical parameters priors\nN N UN[1,9,0,0]\nloci description\n"
    "group priors\ngroup G1 [M]\nMEANMU LU[1e-8,1e-4,0,2]\nscenario N µmic_1 s\n"
).encode()
BINARY = struct.pack("<5i", 2, 1, 2, 2, 1) + struct.pack("<i3f", 1, 2, 1e-6, 3) * 2
FIXED = b"scenario N r s\n" + b"".join(
    b"%3d  %14s%14s%14s\n" % (1, b"5", cell, b"2") for cell in (b"", b"0.4")
)
SPECTRA = [
    b"2 observations\n2 1 1\n9 5 4 1\n8 9 8 3\n",
    b"1 observations\n\td0_0\td0_1\nd1_0\t9\t5\nd1_1\t4\t1\n",
]


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4])):
        start = rng.randrange(len(content) + 1)
        stop = start + rng.choice([0, 1, 1, 4, 12, len(content)])
        content[start:stop] = rng.choice([b"", rng.choice(PIECES), rng.randbytes(1), content[start:stop] * 3])
    return bytes(content)


def read_whole(path, content):
    path.write_bytes(content)
    sheet = open_sheet(path)
    numbers = [at for at, name in enumerate(sheet.names) if name and at not in sheet.text_columns]
    return list(sheet.read(numbers, min(sheet.text_columns, default=None)))


def text(folder, rng):
    content = damaged(rng.choice(TEXTS), rng)
    with suppress(InputError):
        read_whole(folder / "t.txt", content)
    read_observations(folder / "t.txt", ["a", "s"])


def diyabc(folder, rng):
    which = rng.randrange(3)
    (folder / "headerRF.txt").write_bytes(HEADER if which else damaged(HEADER, rng))
    if which == 2:
        return read_whole(folder / "t.txt", damaged(FIXED, rng))
    return read_whole(folder / "t.bin", damaged(BINARY, rng) if which else BINARY)


def spectra(folder, rng):
    read_whole(folder / "t.obs", damaged(rng.choice(SPECTRA), rng))


def formulas(_folder, rng):
    formula = damaged(b"max(a, 2) ** -`b c` < 3 and not a % 2 == log(a)", rng).decode("latin-1")
    Expression(formula, ["a", "b c"])({"a": np.ones(2), "b c": np.ones(2)})


def program_output(_folder, rng):
    samples = [b"a s\n1 2\n", b"[1] 1.5 2\n", b'{"a": 1, "s": [2, 3]}', b"a=1\ns[0]=2\ns[1]=3\n"]
    printed = damaged(rng.choice(samples), rng).decode(errors="replace")
    if not parse_arrays(printed, ["a", "s"]):
        try:
            parse_statistics(printed, ["a", "s"])
        except ValueError as failure:  # which its caller makes a failed row
            raise InputError(failure) from None


def ledger(folder, rng):
    if not (whole := folder / "whole").exists():
        model = {
            "simulator": lambda params, rng: [rng.normal() if params["a"] < 0.8 else np.nan],
            "statistics": ["s"],
        }
        job = {
            "model": model,
            "prior": {"a": {"distribution": "uniform", "low": 0, "high": 1}},
            "table": {"block_size": 9},
        }
        hpcabc.simulate(job, whole, simulations=36)
        hpcabc.simulate(job, whole, simulations=60, part="1/2")
        hpcabc.open_table(whole).store.ledger.add_note(Caution("same_noise"))
        hpcabc.open_table(whole).store.ledger.add_own_state(["simulator.calls"])
    shutil.rmtree(folder / "t", ignore_errors=True)
    file = rng.choice(sorted(shutil.copytree(whole, folder / "t").glob("ledger/*/*")))
    name = "".join(filter(str.isprintable, damaged(file.name.encode(), rng).decode("latin-1")))[:100]
    file.write_bytes(damaged(file.read_bytes(), rng))
    if rng.random() < 0.5 and name.strip("."):
        file.rename(file.with_name(name.replace("/", "") or "x"))
    table = hpcabc.open_table(folder / "t")
    return (
        table.failure_summary(),
        table.warnings(),
        table.store.ledger.own_state(),
        list(table.read_all(partial=True)),
    )


PARSERS = {parser.__name__: parser for parser in (text, diyabc, spectra, formulas, program_output, ledger)}


def _too_slow(*_):
    raise TimeoutError("over ten seconds for one input")


def fuzz(parser, folder, attempts, seed):
    """How many inputs gave a result, and how many a refusal. Anything else is raised."""
    outcomes, before = Counter(), signal.signal(signal.SIGVTALRM, _too_slow)
    try:
        for attempt in range(attempts):
            signal.setitimer(signal.ITIMER_VIRTUAL, 10)
            try:
                with warnings.catch_warnings(action="error"):
                    PARSERS[parser](folder, random.Random(f"{seed} {attempt}"))
                outcomes["result"] += 1
            except InputError:
                outcomes["refusal"] += 1
            except Exception as error:
                error.add_note(f"In attempt {attempt} of seed {seed}; the input is in {folder}.")
                raise
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parsers", nargs="*", default=list(PARSERS))
    parser.add_argument("--attempts", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=1)
    arguments, log.disabled = parser.parse_args(), True
    resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
    for name in arguments.parsers:
        folder = Path(tempfile.mkdtemp())
        print(name, dict(fuzz(name, folder, arguments.attempts, arguments.seed)), flush=True)
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
