"""The reference: one page of docstrings for each section of docs/reference.md."""

import re
from typing import Any

import griffe

# A row of a table, whose first cell holds public names.
_FIRST_CELL = re.compile(r"^\| `.*?` \|", re.M)
_NAME = re.compile(r"`([\w.]+)`")
_DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.M)
_SEVERAL_NAMES = re.compile(r"^    \w+(?:, \w+)+:", re.M)


def pages(overview: str) -> dict[str, str]:
    """The pages by their paths. In the overview, each name becomes a link to its docstring."""
    introduction, *sections = overview.split("\n## ")
    result, linked = {}, [introduction]
    for section in sections:
        title = section.partition("\n")[0]
        path = f"reference/{title.lower().replace(' ', '-')}.md"
        entries = []
        for cell in _FIRST_CELL.findall(section):
            entries += [f"::: jaxpur.{name}" for name in _NAME.findall(cell)]
            section = section.replace(cell, _NAME.sub(rf"[`\1`]({path}#jaxpur.\1)", cell))
        result[path] = "\n\n".join([f"# {title}", *entries]) + "\n"
        linked.append(section)
    return result | {"reference.md": "\n## ".join(linked)}


class AsMarkdown(griffe.Extension):
    """Docstrings are written for `help`, and two things in them would be misread."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            # A bare doctest would be a quotation.
            text = _DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            # What follows a plain space would be the type of the first name.
            obj.docstring.value = _SEVERAL_NAMES.sub(lambda names: names[0].replace(", ", ",\xa0"), text)
