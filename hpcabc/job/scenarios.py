"""A job's [models.NAME] sections, each laid over the rest of the job."""

from collections.abc import Mapping
from typing import Any

from hpcabc.errors import InputError
from hpcabc.files import digest

Content = Mapping[str, Any]
_OF_A_PROGRAM = ("command", "persistent", "templates", "output")


def _section(content: Content, key: str, where: str) -> Content:
    if not isinstance(found := content.get(key, {}), Mapping):
        raise InputError(f"In {where}: '{key}' is {found!r}. Make it a section, with keys of its own.")
    return found


def _model(shared: Content, own: Content, where: str) -> dict[str, Any]:
    """A simulator takes the place of a program, and the other way round. Options are laid over one by one."""
    dropped = _OF_A_PROGRAM * ("simulator" in own) + ("simulator", "batched") * ("command" in own)
    model = {key: value for key, value in shared.items() if key not in dropped} | dict(own)
    if options := {**_section(shared, "options", where), **_section(own, "options", where)}:
        model["options"] = options
    return model


def _prior(shared: Content, own: Content) -> dict[str, Any]:
    """The constraints of both hold."""
    prior, rules = {**shared, **own}, [one.get("constraints") for one in (shared, own)]
    if all(isinstance(one, list | tuple) for one in rules):
        prior["constraints"] = [
            *shared["constraints"],
            *(one for one in own["constraints"] if one not in shared["constraints"]),
        ]
    return prior


def scenario_contents(content: Content, source: str) -> dict[str, dict[str, Any]]:
    """Each as a job of its own."""
    models, found = _section(content, "models", source), {}
    if len(models) < 2 or not all(isinstance(name, str) and name.strip() for name in models):
        raise InputError(
            f"In {source}: give two scenarios or more, each with a name, as in [models.constant]. "
            "A single model goes under [model]."
        )
    shared = {key: value for key, value in content.items() if key != "models"}
    for name in models:
        own, where = _section(models, name, f"[models] of {source}"), f"[models.{name}] of {source}"
        model = _model(
            _section(shared, "model", source), {key: own[key] for key in own if key != "prior"}, where
        )
        prior = _prior(_section(shared, "prior", source), _section(own, "prior", where))
        found[name] = shared | {"model": model, "prior": prior}
    return found


def scenario_seed(seed: int, name: str) -> int:
    """It does not depend on which other scenarios there are. Part of the format."""
    return int(digest(["scenario", seed, name])[:12], 16)
