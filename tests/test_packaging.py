import shutil
import subprocess
import sys

from helpers import ROOT, cli, summary


def test_the_wheel_alone_runs_init_submit_and_run(tmp_path):
    (source := tmp_path / "source").mkdir()
    shutil.copytree(ROOT / "hpcabc", source / "hpcabc")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    install = [
        "install",
        "--quiet",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
        source,
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    elsewhere = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path / "site")}}
    used = subprocess.check_output(
        [sys.executable, "-c", "import hpcabc; print(hpcabc.__file__)"], text=True, **elsewhere
    )
    assert used.startswith(str(tmp_path / "site"))
    cli("init", "study", **elsewhere)
    assert "#SBATCH" in cli("submit", "study/job.toml", "--dry-run", **elsewhere)
    cli("run", "study/job.toml", "--out", "out", "--method", "ridge", **elsewhere)
    assert list(summary(tmp_path / "out")[0]["parameters"]) == ["mu", "sigma"]
