"""Write api.md from the docstrings of the public names: python docs/build_api.py"""

import dataclasses
import inspect
import re
from collections import defaultdict
from pathlib import Path

import diffoid

PAGE = Path(__file__).with_name("api.md")
HEAD = """\
# API reference

These are all the public names. Leading dimensions (...) are a batch, and broadcast. H counts
inverters, L loads, N buses, B branches, S scenarios, M outcomes and T steps.
`python docs/build_api.py` builds this page from the docstrings.
"""
TOPICS = {
    "grid": "Feeders",
    "risk": "Scenarios and risk",
    "dispatch": "The layer and its plans",
    "data": "Data",
    "evaluation": "Simulation",
    "learning": "Tuning and training",
    "analysis": "Analysis",
    "studies": "The commands as functions",
    "_checks": "Errors",
}
SECTIONS = {"Args": "argument", "Attributes": "attribute", "Raises": "raises"}


def call(name, function):
    """The signature without its annotations, since the text gives shapes and units."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    line = f"{name}{inspect.Signature(parameters)}"
    lines, pieces = [""], re.split(r"(?<=,) ", line)
    for piece in pieces:
        if len(lines[-1]) + len(piece) > 100:
            lines.append("   ")
        lines[-1] += f" {piece}"
    return "```py\n" + "\n".join(lines).strip() + "\n```"


def prose(docstring):
    """A Google-style docstring as Markdown, with a table for each list of names."""
    text, *sections = re.split(r"^(\w+):\n(?= {4})", inspect.cleandoc(docstring or ""), flags=re.M)
    blocks = [text.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title not in SECTIONS:
            blocks.append(f"{title}: {' '.join(body.split())}")
            continue
        rows = [f"| {SECTIONS[title]} | |", "|---|---|"]
        for entry in re.split(r"\n(?= {4}\S)", body):
            names, _, meaning = " ".join(entry.split()).partition(": ")
            quoted = ", ".join(f"`{name}`" for name in names.split(", "))
            rows.append(f"| {quoted} | {meaning.replace('|', '&#124;')} |")
        blocks.append("\n".join(rows))
    return [block for block in blocks if block]


def members(kind):
    """What a class and its bases in diffoid define for users."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("diffoid."):
            found |= {name: value for name, value in vars(base).items() if name[0] != "_"}
    return {name: value for name, value in found.items() if name != "extra_repr"}


def describe(name, thing):
    blocks = [f"### {name}"]
    if not inspect.isclass(thing):
        return [*blocks, call(name, thing), *prose(thing.__doc__)]
    if not (dataclasses.is_dataclass(thing) or issubclass(thing, Exception) or name == "Feeder"):
        blocks.append(call(name, thing.__init__))
    blocks += prose(thing.__doc__)
    properties, methods = [], []
    for member, value in members(thing).items():
        if isinstance(value, property) or hasattr(value, "attrname"):
            meaning = " ".join((value.__doc__ or "").split())
            properties.append(f"- `{member}`: {meaning}".strip(": "))
        elif isinstance(value, classmethod | staticmethod) or inspect.isfunction(value):
            methods += [call(f"{name}.{member}", getattr(thing, member)), *prose(value.__doc__)]
    return blocks + ["\n".join(properties)] * bool(properties) + methods


def page():
    topics = defaultdict(list)
    for name in sorted(diffoid.__all__, key=str.lower):
        topics[TOPICS[getattr(diffoid, name).__module__.split(".")[1]]].append(name)
    index = [
        f"| {title} | {', '.join(f'[`{name}`](#{name.lower()})' for name in topics[title])} |"
        for title in TOPICS.values()
    ]
    blocks = [HEAD.strip(), "\n".join(["| topic | names |", "|---|---|", *index])]
    for title in TOPICS.values():
        blocks.append(f"## {title}")
        for name in topics[title]:
            blocks += describe(name, getattr(diffoid, name))
    # GitHub numbers the second of two headings that differ only in their case.
    text = "\n\n".join(blocks) + "\n"
    for name in diffoid.__all__:
        if name.islower() and name.capitalize() in diffoid.__all__:
            text = text.replace(f"[`{name}`](#{name})", f"[`{name}`](#{name}-1)")
    return text


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
