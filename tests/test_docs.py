import re
from pathlib import Path

import pytest

from bistable_dl.presets import conf_folder

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_within_the_docs_leads_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.is_file() and (not anchor or anchor in anchors(target)), link


def test_the_readme_lists_every_page_and_the_papers_page_every_experiment():
    assert all(f"docs/{page.name}" in prose(PAGES[0]) for page in PAGES[1:])
    experiments = (conf_folder() / "experiment").glob("[a-z]*.yaml")
    assert all(f"`{file.stem}`" in prose(ROOT / "docs" / "papers.md") for file in experiments)
