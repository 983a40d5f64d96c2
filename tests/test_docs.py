import itertools
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib

import pytest
from helpers import BIN, ROOT, summary

from hpcabc.cli import commands
from hpcabc.job.loading import load_prior
from hpcabc.job.schema import ModelSection, SlurmSection, TableSection

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:as `([^`]+)`:\n\n)?```(\w*)\n(.*?)```", re.DOTALL)


def follow(page, folder, changes=()):
    """Do as the page says, apart from make and these changes to its text. Returns what was printed."""
    environment, printed = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}, ""
    content = (ROOT / page).read_text()
    for old, new in changes:
        assert old in content
        content = content.replace(old, new)
    for file, language, text in BLOCK.findall(content):
        if file:
            (folder / file).write_text(text)
        elif language and not text.startswith("make"):
            interpreter = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
            printed += subprocess.check_output(
                [*interpreter, text], cwd=folder, env=environment, stdin=subprocess.DEVNULL, text=True
            )
    return printed


def test_the_readmes_example_prints_what_it_shows(tmp_path):
    (shown,) = (text for _, language, text in BLOCK.findall(PAGES[0].read_text()) if not language)
    rows = [
        [line.split() for line in text.splitlines() if line.startswith(("Settled", "parameter", "R0"))]
        for text in (shown, follow("README.md", tmp_path))
    ]
    errors = summary(tmp_path / "results")[0]["parameters"]["R0"]["quantile_errors"]
    assert len(rows[0]) == 3
    for ours, theirs in zip(*(itertools.chain(*one) for one in rows), strict=True):
        assert ours == theirs or float(ours) == pytest.approx(float(theirs), abs=4 * max(errors.values()))


@pytest.mark.long
def test_the_tutorial_runs_and_says_what_happens(tmp_path):
    """With far less effort. benchmarks/first_hour.py runs it whole, and gives these exact medians."""
    changes = [("rounds = 2", "budget = 0.1"), ("simulations = 10_000", "simulations = 4000")]
    printed = follow("docs/tutorial.md", tmp_path, changes)
    (posterior,) = summary(tmp_path / "results")
    assert posterior["models"]["regular"] > 0.5
    for name, exact in {"R0": 2.9, "days_in_bed": 2.2}.items():
        low, *_, high = posterior["parameters"][name]["quantiles"].values()
        assert low < exact < high and posterior["parameters"][name]["learned"]["amount"] in ("some", "much")
    table = (tmp_path / "results/for-paper/estimates.tex").read_text()
    assert all(said in table for said in ("Herd immunity threshold", "Time in bed (days)", "irregular"))
    usual, vaccinated = map(int, re.search(r"falls from (\d+) to (\d+)", printed).groups())
    assert vaccinated < usual / 2
    assert (tmp_path / "results/for-paper/figure-marginals.pdf").exists()


def test_the_reference_is_up_to_date():
    made = runpy.run_path(ROOT / "docs/make_reference.py")
    assert made["page"]() == made["PAGE"].read_text(), "Run python docs/make_reference.py"


def test_every_documented_command_parses():
    scripts = [text for page in PAGES for _, kind, text in BLOCK.findall(page.read_text()) if kind == "sh"]
    lines = re.findall(r"^hpcabc (.*)", "".join(scripts).replace("\\\n", ""), re.MULTILINE)
    assert len(lines) > 20
    for name, *arguments in (shlex.split(line, comments=True) for line in lines):
        commands.commands[name].make_context(name, arguments)


def test_the_documented_priors_are_valid():
    blocks = BLOCK.findall((ROOT / "docs/jobs.md").read_text())
    sections = [tomllib.loads(text) for _, _, text in blocks if text.startswith("[prior]")]
    assert [len(load_prior(section).names) for section in sections] == [7, 10]


def test_every_key_of_a_job_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    keys = [key for section in (ModelSection, TableSection, SlurmSection) for key in section.model_fields]
    assert [key for key in keys if f"`{key}" not in manual] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
        ], anchor
