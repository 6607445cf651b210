"""Print pyproject.toml's requirements: those that this environment lacks, or each at its oldest.

It runs before anything but pip is installed, and on Python 3.10, which has no TOML reader.
"""

import argparse
import re
from importlib import metadata
from pathlib import Path

from pip._vendor.packaging.requirements import Requirement


def declared(pyproject: Path, extras: list[str]) -> list[Requirement]:
    """Those that apply to this system."""
    text = pyproject.read_text("utf-8")
    requirements: list[Requirement] = []
    for key in ("dependencies", *extras):
        (listed,) = re.findall(rf"^{key} = \[(.*?)\](?: #[^\n]*)?$", text, re.MULTILINE | re.DOTALL)
        requirements += map(Requirement, re.findall('"([^"]+)"', listed))
    return [each for each in requirements if not each.marker or each.marker.evaluate()]


def is_met(requirement: Requirement) -> bool:
    try:
        return requirement.specifier.contains(metadata.version(requirement.name), prereleases=True)
    except metadata.PackageNotFoundError:
        return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pyproject", type=Path)
    parser.add_argument("extras", help="separated by commas")
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument("--unmet", nargs="*", type=Requirement, metavar="PIN")
    action.add_argument("--oldest", action="store_true")
    options = parser.parse_args()
    requirements = declared(options.pyproject, options.extras.split(","))
    if options.oldest:
        floors = {
            each.name: bound.version  # an extra's floor replaces that of the dependencies
            for each in requirements
            for bound in each.specifier
            if bound.operator == ">="
        }
        print(*(f"{name}=={version}" for name, version in floors.items()), sep="\n")
    else:
        print(*(each.name for each in requirements + options.unmet if not is_met(each)), sep="\n")


if __name__ == "__main__":
    main()
