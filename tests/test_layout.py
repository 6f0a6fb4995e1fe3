"""The rules of the package's layout that import-linter cannot check."""

import ast
import re
from collections import Counter

import pytest
from conftest import ROOT, allows

from pymanopt_mras import InputError
from pymanopt_mras.errors import CODES

PACKAGE = ROOT / "pymanopt_mras"
TREES = {path: ast.parse(path.read_text("utf-8")) for path in sorted(PACKAGE.rglob("*.py"))}


def nodes(tree, *kinds):
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def test_few_files_are_loose():
    assert len([path for path in PACKAGE.iterdir() if path.is_file()]) <= 8


def test_no_two_classes_share_a_name():
    names = (x.name.lstrip("_") for tree in TREES.values() for x in nodes(tree, ast.ClassDef))
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_no_module_reads_a_private_member_of_another():
    foreign = []
    for path, tree in TREES.items():
        members = nodes(tree, ast.Attribute)
        own = {x.name for x in nodes(tree, ast.FunctionDef)}
        own |= {x.attr for x in members if ast.unparse(x.value) == "self"}
        own |= {"_replace", "_asdict", "_fields", "_make", "_exit"}  # the standard library's
        foreign += [
            (path.name, x.attr) for x in members if re.match("_[a-z]", x.attr) and x.attr not in own
        ]
    assert foreign == []


def test_the_manual_lists_each_warning_once():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "warnings.md").read_text("utf-8"), re.M)
    assert sorted(re.findall("`(.*?)`", " ".join(rows))) == sorted(CODES)


def test_each_code_is_raised_somewhere():
    source = "".join(path.read_text("utf-8") for path in TREES if path.name != "errors.py")
    assert [
        code
        for code in CODES
        if f'"{code.removeprefix("residual-")}"' not in source and f'"{code}"' not in source
    ] == []


def test_a_test_cannot_allow_an_unknown_warning():
    with pytest.raises(InputError, match="unknown warning code 'crowded'"):
        allows("crowded")
