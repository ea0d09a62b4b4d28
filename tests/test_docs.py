"""What the pages point to exists: other pages, public names and benchmarks."""

import functools
import re

import pytest

import jaxsamplers as js
from benchmarks.__main__ import NAMES
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAPERS = {"restore.md": 2, "unbiased.md": 1, "kkt.md": 1, "perfect.md": 1}


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_benchmarks_exist(page):
    text = page.read_text("utf-8")
    prose = re.sub(r"```.*?```|`.*?`", "", text, flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
    for command in re.findall(r'(?:python -m benchmarks |make bench ARGS=")([a-z_ ]+)', text):
        assert set(command.split()) <= set(NAMES)


@pytest.mark.parametrize("name", PAPERS)
def test_each_part_of_each_paper_has_a_public_name_or_a_command(name):
    text = (ROOT / "docs" / name).read_text("utf-8")
    tables = re.findall(r"^\| in the paper \| here \|\n\|[-|]+\n((?:\|.*\n)+)", text.partition("part by part")[2], re.M)
    assert len(tables) == PAPERS[name]
    for row in "".join(tables).splitlines():
        assert re.search(r"`(js\.|python -m benchmarks |jaxsamplers run )", row), row
        for path in re.findall(r"`js\.([\w.]+)", row):
            owner, (*folders, last) = js, path.split(".")
            owner = functools.reduce(getattr, folders, owner)
            assert last in getattr(owner, "__all__", dir(owner)), path
