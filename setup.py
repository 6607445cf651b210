"""Puts the recipes and the Kaldi steps into the wheel. All else is in pyproject.toml."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

# MANIFEST.in lists the same files, for source distributions.
SCRIPTS = (
    "local/*.sh",
    "local/kaldi/*.sh",
    "recipes/*/run.sh",
    "recipes/*/conf/*",
    "recipes/*/local/*.py",
)


class BuildWithRecipes(build_py):
    """Copies them to tonek2/scripts/, laid out as they are in the checkout."""

    def run(self) -> None:
        super().run()
        for pattern in SCRIPTS:
            for source in Path().glob(pattern):
                target = Path(self.build_lib, "tonek2", "scripts", source)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(source, target)


setup(cmdclass={"build_py": BuildWithRecipes})
