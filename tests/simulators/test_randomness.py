"""A job and seed give the same rows, and each row has noise of its own."""

import numpy as np
import pytest
from helpers import UNIT, arrays, batched_job, cli, write_job

import hpcabc

SETUPS = {
    "numpy's global": "landscape = np.random.rand()",
    "a new generator": "landscape = np.random.default_rng().random() + np.random.RandomState().rand()",
    "python's": "landscape = random.random() + random.Random().random()",
    "in a neighbour": "import terrain\nlandscape = terrain.height + np.random.rand()",
    "torch's": pytest.param("import torch\nlandscape = torch.rand(1).item()", marks=pytest.mark.slow),
}


@pytest.mark.parametrize("top", SETUPS.values(), ids=SETUPS)
def test_code_at_the_top_of_the_file_makes_one_model_on_all_ranks_and_for_all_seeds(tmp_path, top):
    job = write_job(tmp_path, "time.sleep(0.01)\nreturn [landscape]", top=top, table="simulations = 100")
    (tmp_path / "terrain.py").write_text("import numpy as np\nheight = np.random.rand()\n")
    cli("simulate", job, "--table", tmp_path / "1", ranks=2)
    job.write_text(job.read_text().replace("seed = 1", "seed = 2"))
    hpcabc.simulate(job, tmp_path / "2", simulations=5)
    assert len({*arrays(tmp_path / "1")[:, 1], *arrays(tmp_path / "2")[:, 1]}) == 1


def test_a_seed_that_the_file_sets_itself_stands(tmp_path):
    job = write_job(tmp_path, "return [landscape]", top="np.random.seed(7)\nlandscape = np.random.rand()")
    assert arrays(hpcabc.simulate(job, tmp_path / "t"))[0, 1] == np.random.RandomState(7).rand()


@pytest.mark.parametrize("own", ["np.random.default_rng()", "np.random.RandomState()", "random.Random()"])
def test_an_unseeded_generator_from_the_top_does_not_repeat_its_noise(tmp_path, own):
    job = write_job(tmp_path, "return [own.random()]", top=f"own = {own}", table="simulations = 20")
    first, second = (arrays(hpcabc.simulate(job, tmp_path / name))[:, 1] for name in "12")
    assert not {*first} & {*second}


def test_a_program_runs_in_one_locale(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(
        "prior.a = 1\nmodel = { command = ['sh', '-c', 'printf été | wc -m'], statistics = ['s'] }"
    )
    cli("simulate", job, "--table", tmp_path / "t", "--simulations", 1, env={"LC_ALL": "C"})
    assert arrays(tmp_path / "t")[0, 1] == 3


def own(params, rng):
    return rng.normal(params["x"])


SHARED = {
    "all of it": lambda params, rng: params["x"] + rng.normal(),
    "half of it": lambda params, rng: own(params, rng) + rng.normal(),
    "a factor": lambda params, rng: params["x"] * rng.normal(),
    "a count": lambda params, rng: params["x"] + rng.poisson(20),
}
SOUND = {
    "normal": own,
    "no noise": lambda params, rng: params["x"],
    "rare events": lambda params, rng: rng.random(len(params["x"])) < 0.02,
    "heavy tails": lambda params, rng: rng.standard_cauchy(len(params["x"])),
    "failures": lambda params, rng: np.where(own(params, rng) > 1, np.nan, own(params, rng)),
}


@pytest.mark.parametrize("name", [*SHARED, *SOUND])
@pytest.mark.parametrize("block_size", [100, 1000])
def test_noise_that_a_batch_shares_is_found_and_no_other(tmp_path, name, block_size):
    for seed in range(3):
        job = batched_job((SHARED | SOUND)[name], seed=seed, block_size=block_size)
        warnings = hpcabc.simulate(job, tmp_path / str(seed)).warnings()
        assert any("share their noise in s" in text for text in warnings) == (name in SHARED)


def test_nothing_from_such_a_table_is_settled_or_advised_to_simulate_more(tmp_path):
    table = hpcabc.simulate(batched_job(SHARED["half of it"], simulations=50_000), tmp_path / "t")
    other = hpcabc.simulate(batched_job(own, {"x": UNIT}), tmp_path / "u")
    for found in (
        hpcabc.infer(table, [1], method="ridge")[0].summary(),
        hpcabc.choose([table, other], [1], method="mnlogistic").observations[0],
    ):
        assert found["settled"] is False
        assert "share their noise" in found["settling"]["reason"]
        assert "imulate more" not in " ".join(found["warnings"])


def test_a_neighbour_that_draws_nothing_is_loaded_once(tmp_path):
    job = write_job(tmp_path, top="import slow_to_load")
    (tmp_path / "slow_to_load.py").write_text("open(__file__ + '.loads', 'a').write('.')")
    hpcabc.simulate(job, tmp_path / "t")
    assert (tmp_path / "slow_to_load.py.loads").read_text() == "."
