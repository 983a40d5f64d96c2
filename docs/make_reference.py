"""Writes docs/reference.md from the code: python docs/make_reference.py"""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import click

import hpcabc
from hpcabc.advice import advice
from hpcabc.cautions import SENTENCES, STEPS
from hpcabc.cli import commands
from hpcabc.declaring import explain_option
from hpcabc.job.options import ChoiceOptions, InferenceOptions

PAGE = Path(__file__).with_name("reference.md")
OF_A_FIT = {one.name for kind in (InferenceOptions, ChoiceOptions) for one in fields(kind)}
PUBLIC_MEMBERS = (
    "settled",
    "effective_sample_size",
    "estimates",
    "importance",
    "summary",
    "to_pandas",
    "to_arviz",
    "complete",
    "provenance",
)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def spelling(option):
    value = "" if option.is_flag else " " + (option.metavar or option.type.name.split()[0].upper())
    value = " " + "|".join(option.type.choices) if isinstance(option.type, click.Choice) else value
    return f"`{', '.join([*option.opts, *option.secondary_opts])}{value}`"


def prose(documented):
    """A docstring without its example or its list of options."""
    paragraphs = (inspect.getdoc(documented) or "").split("\n\n")
    return " ".join(
        " ".join(text.split()) for text in paragraphs if not text.startswith((">>>", "An option"))
    )


def command_section(name, command):
    options = [one for one in command.params if isinstance(one, click.Option)]
    fits = "kernel" in {one.name for one in options}
    usage = " ".join(["hpcabc", name, *command.collect_usage_pieces(click.Context(command))[1:]])
    yield from (f"### {name}", f"`{usage}`", " ".join(command.help.split()))
    own = [one for one in options if not (fits and one.name in OF_A_FIT)]
    if own:
        rows = [[spelling(one), (one.help or "") + " It is required." * one.required] for one in own]
        yield table(["option", "meaning"], rows)
    if fits:
        yield "It also takes the [options of a fit](#options-of-a-fit)."


def options_table(names, kind, without=()):
    flags = {one.name: one for name in names for one in commands.commands[name].params}
    rows = [
        [spelling(flags[one.name]), explain_option(one)] for one in fields(kind) if one.name not in without
    ]
    return table(["option", "meaning"], rows)


def call(name, function, without=()):
    parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    own = [one.replace(annotation=one.empty) for one in parameters if one.name not in without]
    return f"{name}{inspect.Signature(own)}"[:-1] + ", **options" * (len(own) < len(parameters)) + ")"


def class_section(name, kind):
    yield f"**`hpcabc.{name}`**: {prose(kind)}"
    members = {key: vars(kind)[key] for key in PUBLIC_MEMBERS if hasattr(vars(kind).get(key), "__get__")}
    rows = [
        [f"`{call(key, one) if inspect.isfunction(one) else key}`", prose(one)]
        for key, one in members.items()
    ]
    if rows:
        yield table(["member", "meaning"], rows)


def python_section():
    public = {name: getattr(hpcabc, name) for name in hpcabc.__all__ if name not in ("plots", "__version__")}
    yield "### Functions"
    for name, function in public.items():
        if inspect.isfunction(function):
            fits = "kernel" in inspect.signature(function).parameters
            yield f"**`hpcabc.{call(name, function, OF_A_FIT if fits else ())}`**"
            yield prose(function)
    yield "### What they return and raise"
    for name, kind in public.items():
        yield from class_section(name, kind) if inspect.isclass(kind) else ()
    yield from ("### Plots", "Each function of `hpcabc.plots` returns a matplotlib figure.")
    plots = {name: getattr(hpcabc.plots, name) for name in hpcabc.plots.__all__}
    yield table(
        ["call", "what it draws"], [[f"`{call(name, one)}`", prose(one)] for name, one in plots.items()]
    )


def warnings_table():
    def wording(kind):
        sentence = re.sub(r"(?<!\{)\{[^{}]+\}(?!\})", "…", SENTENCES[kind]).format()
        return f"{sentence} {advice(STEPS.get(kind, []), ())}".strip()

    own = {"no_result": "The observation has no result, for the reason that is given."}
    return table(["kind", "wording"], [[f"`{kind}`", own.get(kind) or wording(kind)] for kind in SENTENCES])


def page():
    shared = {one.name for one in fields(InferenceOptions)} - {"method"}
    parts = [
        "# Reference",
        "This page is made from the code by `docs/make_reference.py`. `--help` and Python's "
        "`help` say the same.",
        "## Commands",
        " ".join(commands.help.split("\n\n")[1].split()),
        *(part for item in sorted(commands.commands.items()) for part in command_section(*item)),
        "## Options of a fit",
        "The job's `[inference]` section and Python use the same names, with `_` in place of `-`. A flag "
        "overrides the job file. `--model` and `--new-prior` do not apply to `run`, and `--support` applies "
        "only to it.",
        options_table(["infer", "run"], InferenceOptions),
        "`choose` takes the options down to `--report`, with these differences and additions:",
        options_table(["choose"], ChoiceOptions, shared),
        "## Warnings",
        "`warning_kinds` has these names, which never change. A warning of an earlier release has the kind "
        "`other` if its wording is no longer known.",
        warnings_table(),
        "## Python",
        "Only the names below are public. `**options` stands for the options of a fit.",
        *python_section(),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
