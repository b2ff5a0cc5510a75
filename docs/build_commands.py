"""Write docs/commands.md from the parser: python docs/build_commands.py"""

import argparse
import re
from collections import defaultdict
from pathlib import Path

from diffoid.cli.main import build_parser

OPENING = """\
# Commands and flags

<!-- Written by docs/build_commands.py from the parser. Change the flags' help, not this page. -->

`diffoid COMMAND --help` shows the flags of one command. In Python, the same work is a
function, such as `diffoid.run_train`.

- A flag that you give always wins, over a default and over what a model or a file of weights
  records. One that cannot apply gets a warning or an error.
- The exit code is 1 for bad input or too little memory, and 2 for a bad flag. A step that has no
  plan does not change it, so scripts should read the `status` columns.
- Progress goes to stderr. A terminal gets bars. A log gets one line for each stage, which for a
  long stage says how long it expects to take.

| environment variable | meaning |
|---|---|
| `DIFFOID_TRACEBACK` | if set, an error shows its traceback |
| `OMP_WAIT_POLICY` | unless you set it, `PASSIVE`, so that idle threads free their cores |

## Commands

| command | what it does |
|---|---|
"""
TITLES = {"positional arguments": "input", "options": "input", "model": "input"}
CODE = re.compile(r"(?<![\w-])--[a-z-]+|\b\w+_<name>")


def cell(text):
    return CODE.sub(r"`\g<0>`", text.replace("%%", "%").replace("|", r"\|"))


def usage(action):
    value = r"\|".join(action.choices or ()) or action.dest.upper()
    value = "" if action.nargs == 0 else action.metavar or value
    return " ".join(
        filter(None, [*action.option_strings, value, "..." * (action.nargs in ("*", "+"))])
    )


def page():
    commands = build_parser()._subparsers._group_actions[0].choices
    text, groups = OPENING, defaultdict(lambda: defaultdict(list))
    for name, parser in commands.items():
        text += f"| `{name}` | {cell(parser.description)} |\n"
        for group in parser._action_groups:
            for action in group._group_actions:
                if not isinstance(action, argparse._HelpAction):
                    meaning = action.help.replace("%(default)s", str(action.default))
                    groups[TITLES.get(group.title, group.title)][usage(action), meaning] += [name]
    for title in sorted(groups, key=lambda title: (title != "input", title == "run")):
        order = [flag for flag, _ in groups[title]]
        rows = sorted(groups[title].items(), key=lambda row: order.index(row[0][0]))
        takers = [", ".join(names) for _, names in rows]
        text += f"\n## {title.capitalize()}\n\n"
        if is_shared := len(set(takers)) == 1:
            text += f"For {takers[0]}.\n\n| flag | meaning |\n|---|---|\n"
        else:
            text += "| flag | for | meaning |\n|---|---|---|\n"
        for ((flag, meaning), _), names in zip(rows, takers, strict=True):
            text += f"| `{flag}` | {f'{names} | ' * (not is_shared)}{cell(meaning)} |\n"
    return text


if __name__ == "__main__":
    Path(__file__).with_name("commands.md").write_text(page(), "utf-8")
