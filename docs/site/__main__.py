"""Build the manual as a site in build/site: the pages, the reference, and the notebooks with their outputs.

python -m docs.site
"""

import argparse
import re
import shutil
import subprocess
import sys
from pathlib import Path

from docs.site import notebooks, reference

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
BUILD = ROOT / "build"
PAGES, SITE = BUILD / "pages", BUILD / "site"
# A link is written for a clone. These are the targets that lie elsewhere in the site.
MOVED = {
    r"docs/(.*)": r"\1",
    r"(?:\.\./)?experiments/(notebooks/.*)\.ipynb": r"\1.md",
    r"\.\./README\.md(.*)": r"index.md\1",
    r"(LICENSE|CITATION\.cff)": r"\1.txt",
}
_LOADS_FROM_A_HOST = re.compile(
    r"""(?:\b(?:src|srcset)=|<link\b[^>]*\bhref=|\burl\(|@import\s)["']?(?:https?:)?//[^\s"')>]*"""
)
_RELATIVE_LINK = re.compile(r'<a [^>]*\bhref="([^/"#:][^"#:]*)["#]')


def relinked(text: str) -> str:
    for old, new in MOVED.items():
        text = re.sub(r"\]\(" + old.replace(".*", "[^)]*") + r"\)", f"]({new})", text)
    return text


def gather_pages() -> None:
    shutil.copytree(ROOT / "docs" / "images", PAGES / "images")
    shutil.copy(HERE / "style.css", PAGES)
    for name in ("LICENSE", "CITATION.cff"):
        shutil.copy(ROOT / name, PAGES / f"{name}.txt")
    sources = {path.name: path for path in (ROOT / "docs").glob("*.md")} | {"index.md": ROOT / "README.md"}
    pages = {name: relinked(path.read_text(encoding="utf-8")) for name, path in sources.items()}
    pages |= reference.pages(pages["reference.md"])
    pages |= notebooks.pages(BUILD / "notebooks", PAGES / "notebooks")
    navigation = (HERE / "mkdocs.yml").read_text(encoding="utf-8")
    for name, text in pages.items():
        if f" {name}\n" not in navigation:
            sys.exit(f"{name} has no place in the nav of docs/site/mkdocs.yml")
        (PAGES / name).parent.mkdir(exist_ok=True)
        (PAGES / name).write_text(text, encoding="utf-8")


def check_self_contained() -> None:
    """Zensical checks the links to pages, anchors and pictures, but not those to other files."""
    for path in [*SITE.rglob("*.html"), *SITE.rglob("*.css")]:
        text = path.read_text(encoding="utf-8")
        if found := _LOADS_FROM_A_HOST.search(text):
            sys.exit(f"{path} loads something from another host: {found[0]}")
        for link in _RELATIVE_LINK.findall(text):
            target = (path.parent / link).resolve()
            if not (target.is_relative_to(SITE.resolve()) and target.exists()):
                sys.exit(f"{path} links to {link}, which is not in the site")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m docs.site", description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=2, help="how many notebooks to run at once (default: 2)")
    parser.add_argument("--pages-only", action="store_true", help="keep the notebooks of the last build")
    options = parser.parse_args()
    if not options.pages_only:
        notebooks.run_all(BUILD / "notebooks", options.jobs)
    elif not (BUILD / "notebooks").exists():
        parser.error("--pages-only needs an earlier build, which runs the notebooks")
    for folder in (PAGES, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    gather_pages()
    settings = shutil.copy(HERE / "mkdocs.yml", BUILD)
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict", "--config-file", settings]
    if subprocess.run(command, cwd=ROOT).returncode:
        sys.exit("The site has the faults above.")
    check_self_contained()
    print(f"To read the site, run: python -m http.server --bind 127.0.0.1 --directory {SITE}")


if __name__ == "__main__":
    main()
