"""The values of a recipe's options: from flags, from YAML files, and from run.sh's own defaults."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_text
from tonek2.recipe.script import Option, Script, Value, bundled_scripts

Values = dict[str, Value]

logger = logging.getLogger(__name__)


def click_type(option: Option) -> click.ParamType:
    if option.kind == "N":
        return click.IntRange(1)
    return click.types.convert_type(type(option.default))


def given_values(script: Script, flags: Mapping[str, Any]) -> Values:
    """What the user chose. Flags beat their --config file. Paths come back absolute."""
    values = dict(flags)
    if config := values.get("config"):
        values = read_config(script, Path(config).expanduser()) | values
    for name, value in values.items():
        if script.options[name].kind in ("FILE", "DIR") and value:
            if value == "-":
                value = "/dev/stdin"
            values[name] = str(Path(value).expanduser().absolute())
    return values


def corpus_defaults(script: Script, corpus: str) -> Values:
    """conf/CORPUS.yaml, where there is one, changes the defaults for that corpus."""
    path = script.path.parent / "conf" / f"{corpus}.yaml"
    return read_config(script, path) if path.is_file() else {}


def read_config(script: Script, path: PathLike) -> Values:
    """Read lines of ``option: value``. A quoted value means what it would mean as a flag."""
    import yaml

    try:
        # Every value stays text: by YAML's own rules, 010 is eight and 1e-6 is no number.
        settings = yaml.load(read_text(path), yaml.BaseLoader) or {}
    except yaml.YAMLError as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: expected lines of 'option: value' ({cause})") from error
    if not isinstance(settings, dict):
        raise InputError(f"{path}: expected lines of 'option: value'")
    values = {}
    for key, text in settings.items():
        name = key.replace("-", "_")
        if name not in script.options:
            if not any(name in Script.read(other).options for other in bundled_scripts().values()):
                raise InputError(f"{path}: '{key}' is not an option of the recipe")
            logger.warning("%s: '%s' is another recipe's option, and is ignored", path, key)
        elif text not in ("", "~", "null", "Null", "NULL"):  # YAML's ways to give no value
            try:
                values[name] = _converted(text, script.options[name])
            except click.BadParameter as error:
                raise InputError(f"{path}: {key}: {error.message}") from None
    return values


def _converted(text: Any, option: Option) -> Value:
    if not isinstance(text, str):
        raise click.BadParameter("expected one value, not a list or a mapping")
    if type(option.default) is int:
        text = text.removesuffix(".0")
    return click_type(option).convert(text, None, None)
