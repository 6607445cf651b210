"""Print the requirements of pyproject.toml that this environment does not meet.

usage: python unmet_requirements.py PYPROJECT EXTRA,EXTRA...

It runs before anything is installed, and on Python 3.10, which has no TOML reader.
"""

import re
import sys
from importlib import metadata
from pathlib import Path

REQUIREMENT = re.compile(r'"(?P<name>[\w.-]+)(?:\[\w+\])?(?:>=(?P<oldest>[\d.]+))?[^"]*"')


def release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def is_met(name: str, oldest: str) -> bool:
    try:
        return release(metadata.version(name)) >= release(oldest)
    except metadata.PackageNotFoundError:
        return False


def main(pyproject: str, extras: str) -> None:
    text = Path(pyproject).read_text("utf-8")
    for key in ("dependencies", *extras.split(",")):
        (listed,) = re.findall(rf"^{key} = \[(.*?)\]$", text, re.MULTILINE | re.DOTALL)
        for name, oldest in REQUIREMENT.findall(listed):
            if not is_met(name, oldest):
                print(name)


if __name__ == "__main__":
    main(*sys.argv[1:])
