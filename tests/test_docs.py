import os
import re
import subprocess
import sys
import tomllib

import pytest
from helpers import BIN, ROOT, summary

import hpcabc
from hpcabc.cli import commands
from hpcabc.job.loading import load_prior
from hpcabc.job.options import InferenceOptions
from hpcabc.job.schema import ModelSection, SlurmSection, TableSection

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:as `([^`]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


def test_the_tutorial_runs_and_says_what_happens(tmp_path):
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    for file, language, text in BLOCK.findall((ROOT / "docs/tutorial.md").read_text()):
        if file:
            (tmp_path / file).write_text(text)
        else:
            interpreter = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
            subprocess.run(
                [*interpreter, text], cwd=tmp_path, env=environment, check=True, stdin=subprocess.DEVNULL
            )
    verdicts = hpcabc.load_result(tmp_path / "checked").to_pandas().set_index(["method", "kept"])["verdict"]
    assert (verdicts["rejection", 4000], verdicts["loclinear", 400]) == ("too wide", "calibrated")
    (posterior,) = summary(tmp_path / "posterior")
    assert posterior["parameters"]["R0"]["quantiles"]["0.5"] == pytest.approx(2, abs=0.05)
    assert not posterior["warnings"]
    assert (tmp_path / "R0.png").exists()


def test_the_documented_prior_is_valid():
    sections = [
        tomllib.loads(text)
        for _, kind, text in BLOCK.findall((ROOT / "docs/jobs.md").read_text())
        if kind == "toml"
    ]
    assert len(load_prior(sections[-1]).names) == 7


def test_every_command_and_key_is_documented():
    manual = "".join(page.read_text() for page in PAGES).replace("-", "_")
    keys = [
        key for section in (ModelSection, TableSection, SlurmSection) for key in section.model_fields
    ] + list(vars(InferenceOptions()))
    assert [
        name
        for name in (*(command.replace("-", "_") for command in commands.commands), *keys)
        if not re.search(rf"`(hpcabc |__|__no_)?{name}\b|hpcabc {name}", manual)
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
        ], anchor
