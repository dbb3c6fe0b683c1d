"""The package as a whole: its exports, its layers, and the examples in its docs."""

import ast
import doctest
import graphlib
import importlib
import operator
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted((ROOT / "jaxpur").rglob("*.py"))


def name_of(path):
    return path.relative_to(ROOT).as_posix()


def run_examples(tests):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    flag = jax.config.jax_enable_x64
    for test in tests:
        test.globs = {"jp": jp, "np": np}
        # An example starts as a new program does, and may turn the flag on for itself.
        jax.config.update("jax_enable_x64", False)
        try:
            runner.run(test)
        finally:
            jax.config.update("jax_enable_x64", flag)
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize("page", [page for page in PAGES if ">>>" in page.read_text()], ids=name_of)
def test_examples_in_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text().replace("\n```\n", "\n\n")
    run_examples([doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)])


@pytest.mark.parametrize("source", [source for source in SOURCES if ">>>" in source.read_text()], ids=name_of)
def test_examples_in_docstrings(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name_of(source)[:-3].replace("/", ".").removesuffix(".__init__"))
    run_examples(doctest.DocTestFinder().find(module))


def test_commands_in_pages_print_what_is_shown(capsys):
    shown = re.findall(r"```console\n\$ jaxpur (.*?)\n(.*?)```", "".join(map(Path.read_text, PAGES)), re.S)
    assert shown
    for command, output in shown:
        assert main(shlex.split(command)) == 0
        assert capsys.readouterr().out == output


def test_every_public_name_is_documented():
    """The site's reference has the docstring of each name in these cells."""
    cells = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs" / "reference.md").read_text(), re.M)
    public = {*jp.__all__, *(f"plot.{name}" for name in jp.plot.__all__)} - {"plot"}
    assert sorted(re.findall(r"`(.*?)`", "".join(cells))) == sorted(public)
    for name in public:
        assert operator.attrgetter(name)(jp).__doc__, name


def test_source_files_that_pages_name_exist():
    named = re.findall(r"`(_[a-z]+/[\w/]*(?:\.py)?)`", "".join(map(Path.read_text, PAGES)))
    assert named
    assert [path for path in named if not (ROOT / "jaxpur" / path).exists()] == []


def test_imports_run_one_way():
    layers = re.findall(r"^\| `(_\w+)` \|", (ROOT / "docs" / "architecture.md").read_text(), re.M)
    assert sorted(layers) == sorted(
        {path.relative_to(ROOT).parts[1] for path in SOURCES if path.parent.name != "jaxpur"}
    )
    for source in SOURCES:
        if (layer := source.relative_to(ROOT).parts[1]) in layers:
            for node in ast.walk(ast.parse(source.read_text())):
                if isinstance(node, ast.ImportFrom) and (used := [*node.module.split("."), ""][1]) in layers:
                    assert layers.index(used) <= layers.index(layer), (name_of(source), node.module)


def test_no_modules_import_each_other():
    def imported(source):
        for node in ast.walk(ast.parse(source.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))

    graph = {name_of(source)[:-3].replace("/", "."): set(imported(source)) for source in SOURCES}
    assert "jaxpur._menus.menu" in graphlib.TopologicalSorter(graph).static_order()


def test_it_runs_without_private_or_experimental_names_of_jax():
    for source in SOURCES:
        for node in ast.parse(source.read_text()).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not re.search(
                    r"jax(\.| import )(_src|experimental|extend|interpreters)", ast.unparse(node)
                )


def test_heavy_libraries_load_only_when_used():
    heavy = {"xarray", "matplotlib", "optax", "tqdm", "h5netcdf", "stim"}
    code = f"import sys, jaxpur; print(*{heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_table_in_a_page_has_a_header(page):
    for table in re.findall(r"(?:^\|.*\n)+", page.read_text(encoding="utf-8"), re.M):
        assert "\n|---" in table, table
