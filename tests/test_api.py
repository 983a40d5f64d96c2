"""The Python interface as an editor, `help` and a notebook show it."""

import doctest
import inspect
import typing
from collections.abc import Mapping, Sequence
from dataclasses import fields
from types import NoneType, UnionType

import numpy as np
import pandas as pd
import pytest
from helpers import normal_model
from matplotlib.backends.backend_agg import FigureCanvasAgg

import hpcabc
from hpcabc.job.options import ChoiceOptions, InferenceOptions

PUBLIC = [getattr(hpcabc, name) for name in hpcabc.__all__ if name not in ("plots", "__version__")]
PUBLIC += [getattr(hpcabc.plots, name) for name in hpcabc.plots.__all__]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_each_public_docstring_ends_on_an_example_that_runs(tmp_path, monkeypatch, public):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(public)
    assert text.split("\n\n")[-1].startswith(">>>")
    example = doctest.DocTestParser().get_doctest(text, {}, public.__name__, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def forms(kind):
    """The kinds of value that a type admits, without what they hold."""
    origin = typing.get_origin(kind)
    if origin in (typing.Union, UnionType):
        return set().union(*map(forms, typing.get_args(kind)))
    if origin is typing.Literal:
        return set(typing.get_args(kind))
    return {{list: Sequence, dict: Mapping}.get(origin, origin or kind)}


@pytest.mark.parametrize("name", ["run", "infer", "validate", "choose"])
def test_the_signatures_have_every_declared_option_with_its_type(name):
    function, kind = getattr(hpcabc, name), ChoiceOptions if name == "choose" else InferenceOptions
    parameters, declared = inspect.signature(function).parameters, typing.get_type_hints(kind)
    assert not any(one.kind == one.VAR_KEYWORD for one in parameters.values())
    for option in (one for one in fields(kind) if one.name != "support" or name == "run"):
        found = parameters[option.name]
        wanted = {str} if option.name == "method" else forms(declared[option.name])
        wanted -= {typing.Any}  # the signature may be more exact than such a declaration
        assert found.annotation is typing.Any or wanted | {NoneType} <= forms(found.annotation), option.name
        assert found.default is None
        assert option.metadata["help"] in " ".join(function.__doc__.split())


def test_results_print_as_a_few_lines_and_names_stay_text():
    parameters, statistics = normal_model(2000)
    rows = parameters.set_axis(["<b>\x1b[2J"], axis=1), statistics
    one, many = (hpcabc.infer(rows, np.full((count, 1), 30), method="ridge") for count in (1, 50))
    choice = hpcabc.choose({"<b>": statistics, "other": statistics + 1}, [0], method="rejection", validate=5)
    validation = hpcabc.validate(rows, method="ridge", count=10)
    shown = [(one, "97.5%"), (one[0], "Warning: The observation is outside"), (many, "20 of 50")]
    for result, word in [*shown, (choice, "true \\ chosen"), (validation, "verdict")]:
        text, page = repr(result), result._repr_html_()
        assert word in text
        assert len(text.splitlines()) < 30
        assert "\x1b" not in text
        assert ("<table>" in page, "&lt;b&gt;" in page, "<b>" in page) == (True, True, False)


@pytest.mark.parametrize("plot", ["marginals", "pairs", "observation", "residuals", "intervals"])
def test_one_posterior_is_plotted_as_its_result_is(table, tmp_path, plot):
    def pixels(figure):
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return bytes(canvas.buffer_rgba())

    draw = getattr(hpcabc.plots, plot)
    hpcabc.infer(table, [[0, 1], [1, 0], [np.nan, np.nan]], tmp_path, method="ridge", report=False)
    first, second, unusable = hpcabc.load_result(tmp_path)
    assert (
        pixels(draw(second))
        == pixels(draw(hpcabc.infer(table, [1, 0], method="ridge")))
        != pixels(draw(first))
    )
    with pytest.raises(hpcabc.InputError, match="no posterior to plot"):
        draw(unusable)


def test_choose_takes_arrays_and_frames_as_it_takes_tables(tables):
    def chosen(models, **options):
        return hpcabc.choose(models, {"s": 2, "t": 0}, method="mnlogistic", **options).observations

    one, two = (hpcabc.open_table(path).to_pandas() for path in tables[:2])
    expected = chosen(tables[:2])
    assert chosen({"one": one["s"].to_numpy(), "two": two[["s"]]}) == expected
    assert chosen({"one": tables[0], "two": two}, statistics="s") == expected
    one, two = (frame[["s"]].assign(t=np.sin(np.arange(len(frame)))) for frame in (one, two))
    assert chosen({"one": one, "two": two[["t", "s"]]}) == chosen({"one": one, "two": two})
    for models, message in [
        ({"one": one, "two": two[["s"]]}, "differ in the statistics t"),
        ({"one": one, "two": two.assign(t="text")}, "not numeric"),
        ({"one": one, "two": pd.DataFrame(columns=["s", "t"])}, "No usable row is left of the model two"),
        ([one, two], "names of their models"),
        ({"one": one}, "two models or more"),
    ]:
        with pytest.raises(hpcabc.InputError, match=message):
            chosen(models)
