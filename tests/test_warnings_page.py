"""docs/warnings.md explains every warning. mypy sees to it that each is made as a `Caution`."""

import ast
import re

from helpers import ROOT

QUOTED = re.findall(r"^\| “(.+?)” \|", (ROOT / "docs/warnings.md").read_text(), re.MULTILINE)
LEAST_OWN_WORDS = 2  # with fewer, it only passes on another warning


def own_words(call):
    texts = [one for one in ast.walk(call.args[0]) if isinstance(getattr(one, "value", None), str)]
    return "…".join(one.value for one in texts)


def warnings_in_the_code():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "hpcabc").rglob("*.py"))
    calls = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call)]
    texts = [own_words(call) for call in calls if ast.unparse(call.func) in ("Caution", "log.warning")]
    return [text for text in texts if len(re.findall(r"[a-z]{2,}", text)) >= LEAST_OWN_WORDS]


def test_every_warning_is_explained_and_no_other():
    texts = warnings_in_the_code()
    assert [text for text in texts if not any(words in text for words in QUOTED)] == []
    assert [words for words in QUOTED if not any(words in text for text in texts)] == []
