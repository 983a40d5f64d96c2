"""Reports are opened in a real browser, from a folder that holds nothing else."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import UNIT, batched_job, system_tool
from matplotlib.figure import Figure

import hpcabc
from hpcabc.results import report, reporting

NASTY = "<script>alert(1)</script> & $\\frac{$ 種"
QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --no-proxy-server"
)
INSPECTOR = """<iframe src="report.html" width="1100" height="900" onload="
    const page = this.contentDocument;
    document.body.textContent = JSON.stringify({
        text: page.body.innerText,
        scripts: page.scripts.length,
        links: [...page.querySelectorAll('[src],[href]')].map(e => e.src || e.href)
            .filter(u => !u.startsWith('data:')),
        pictures: [...page.images].map(picture => picture.naturalWidth),
        width: page.documentElement.scrollWidth,
        height: page.documentElement.scrollHeight,
    })"></iframe>"""


def opened(out):
    browser = system_tool("chromium", "chromium-browser", "google-chrome")
    (elsewhere := out / "elsewhere").mkdir()
    shutil.copy(out / "report.html", elsewhere)
    (elsewhere / "inspect.html").write_text(INSPECTOR)
    flags = [
        *QUIET.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--allow-file-access-from-files",
        f"--user-data-dir={out}/profile",
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    dom = subprocess.run(
        [browser, *flags, "--dump-dom", (elsewhere / "inspect.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    page = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert (page["scripts"], page["links"]) == (0, [])
    assert min(page["pictures"]) > 0
    assert page["width"] <= 1100
    return page


def test_a_two_round_report_with_hostile_names(tmp_path):
    job = batched_job(prior={NASTY: UNIT, "y": UNIT}, statistics=[f"s{NASTY}", "b"]) | {
        "observed": {f"s{NASTY}": 0.5, "b": 30}
    }
    result = hpcabc.run(job, tmp_path, method="ridge", rounds=2)
    page = opened(tmp_path)
    order = [
        "outside all simulations in b",
        "Estimates",
        "Prior and posterior",
        "Pairs",
        "Residuals",
        "seed 1",
        hpcabc.__version__,
    ]
    places = [page["text"].index(part) for part in order]
    assert places == sorted(places)
    assert f"{NASTY}\t" in page["text"]  # as a cell of the table
    assert len(page["pictures"]) == 4
    figure = hpcabc.plots.marginals(hpcabc.load_result(tmp_path), parameters=["y"])
    assert isinstance(figure, Figure)
    assert figure.axes[0].get_legend_handles_labels()[1] == ["prior", "round 1", "posterior"]
    np.testing.assert_array_equal(
        hpcabc.plots.pairs(result).axes[0].lines[0].get_xydata(), result.rounds[1].simulated.parameters
    )


@pytest.mark.parametrize(("parameters", "statistics", "observations"), [(30, 200, 1), (2, 2, 1000)])
def test_large_reports_stay_readable(tmp_path, parameters, statistics, observations):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3000, parameters))
    s = rng.normal(x @ rng.normal(size=(parameters, statistics)))
    hpcabc.infer((x, s[:3000]), s[:observations], tmp_path, method="ridge", draws=100)
    assert opened(tmp_path)["height"] < 6000
    assert (tmp_path / "report.html").stat().st_size < 2_000_000


def test_choice_and_validation_reports(tmp_path):
    tables = {
        name: hpcabc.simulate(batched_job(seed=seed), tmp_path / str(seed))
        for seed, name in enumerate([NASTY, "_plain"])
    }
    hpcabc.choose(
        tables,
        pd.DataFrame({"s": [0, 1]}, [NASTY, "b"]),
        tmp_path / "choice",
        method="rejection",
        validate=20,
    )
    page = opened(tmp_path / "choice")
    assert NASTY in page["text"]
    assert len(page["pictures"]) == 2
    validation = hpcabc.validate(
        tables["_plain"], tmp_path / "validation", method=["rejection", "ridge"], count=50
    )
    assert validation.recommendation in opened(tmp_path / "validation")["text"]


@pytest.mark.parametrize("killed", [False, True])
def test_a_second_process_draws_the_same_page_and_may_die(tmp_path, monkeypatch, killed):
    result = hpcabc.infer(hpcabc.simulate(batched_job(), tmp_path / "t"), [0.5], method="loclinear")
    expected, drawn_here = report.render(result), []
    monkeypatch.setattr(reporting, "usable_cores", lambda: 2)
    monkeypatch.setattr(report, "render", lambda result: drawn_here.append(1) or expected)
    others = psutil.Process().children()
    with reporting.early_reporter(wanted=True):
        (child,) = set(psutil.Process().children()) - set(others)
        if killed:
            child.kill()
        assert reporting.begin_report(result)() == expected
    assert bool(drawn_here) == killed
    assert not child.is_running()
