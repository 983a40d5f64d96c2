"""Opening a report in a real browser, from a folder that holds nothing else."""

import html
import json
import os
import re
import shutil
import subprocess

from helpers import system_tool

NASTY = "<script>alert(1)</script> & $\\frac{$ 種"
QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --no-proxy-server"
)
INSPECTOR = """<iframe src="report.html" height="900" onload="
    const page = this.contentDocument, all = kind => [...page.querySelectorAll(kind)];
    const found = {text: page.body.innerText, scripts: page.scripts.length, spilling: [], smallest: []};
    found.links = all('[src],[href]').map(e => e.src || e.href).filter(u => !u.startsWith('data:'));
    found.pictures = all('img').map(picture => picture.naturalWidth);
    all('details').forEach(part => part.open = true);
    for (const width of [1280, 920, 700, 340]) {
        this.width = width;
        this.offsetWidth;
        const edge = page.documentElement.clientWidth;
        const spills = e => e.getBoundingClientRect().right > edge || e.scrollWidth > e.clientWidth + 1;
        found.spilling.push(...all('table,td,th,img,p,li,dd').filter(spills).map(e => width + e.tagName));
        found.smallest.push(Math.min(...all('img').map(picture => picture.width)));
    }
    const range = page.createRange();
    const lines = cell => range.selectNodeContents(cell) || range.getClientRects().length;
    found.broken = all('td').filter(cell => /^[-0-9.,e]+$/.test(cell.textContent) && lines(cell) > 1).length;
    document.body.textContent = JSON.stringify(found)"></iframe>"""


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
    assert (page["spilling"], page["broken"]) == ([], 0)
    assert min(page["smallest"]) >= 280
    assert str(out.parent) not in page["text"]
    assert '{"' not in page["text"]
    return page
