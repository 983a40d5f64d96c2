"""pyproject.toml has the order of the folders. These are the rules that it cannot state."""

import graphlib
import re

import grimp
from helpers import ROOT

from hpcabc.methods import METHODS

GRAPH = grimp.build_graph("hpcabc", cache_dir=None)


def test_no_file_imports_another_that_imports_it_not_even_inside_a_function():
    imported = {module: GRAPH.find_modules_directly_imported_by(module) for module in GRAPH.modules}
    assert len(list(graphlib.TopologicalSorter(imported).static_order())) == len(imported)


def test_the_driver_does_not_know_which_method_it_runs():
    for folder in ("fitting", "rounds"):
        for path in (ROOT / "hpcabc" / folder).glob("*.py"):
            imported = re.findall(r"hpcabc\.methods\.(\w+)", text := path.read_text())
            assert set(imported) <= {"method"}, path
            assert [name for name in METHODS if f'"{name}"' in text] == [], path
