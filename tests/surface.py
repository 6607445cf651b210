"""Describes tonek2's public interface as JSON. Run at a release, it makes a file for stored/."""

import dataclasses
import importlib
import inspect
import json
import typing

import click

from tonek2.cli import main

REQUIRED = "(required)"


def as_json(value):
    """The value as JSON gives it back."""
    return json.loads(json.dumps(value, default=str))


def parameters(function):
    """[name, kind, default] of each parameter, in order."""
    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else as_json(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "cls")
    ]


def members(kind):
    """A class's fields and properties (None), and its methods' parameters, if they are ours."""
    found = {}
    if dataclasses.is_dataclass(kind):
        found = {field.name: None for field in dataclasses.fields(kind)}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("tonek2"):
            for name in vars(base):
                if name[0] != "_" or name in ("__len__", "__getitem__"):
                    member = getattr(kind, name)
                    found[name] = parameters(member) if inspect.isroutine(member) else None
    return found


def public_objects():
    for module in ("tonek2", "tonek2.pitch.extractors"):
        for name in importlib.import_module(module).__all__:
            yield f"{module}.{name}", getattr(importlib.import_module(module), name)


def result_class(function):
    """The class of ours that a function returns, alone or in a list."""
    returned = inspect.signature(function).return_annotation
    if isinstance(returned, str):
        returned = vars(inspect.getmodule(function)).get(returned)
    for kind in (returned, *typing.get_args(returned)):
        if dataclasses.is_dataclass(kind):
            return kind
    return None


def describe_object(thing):
    if not inspect.isclass(thing):
        result = result_class(thing)
        return {"parameters": parameters(thing), "members": members(result) if result else {}}
    is_error = issubclass(thing, Exception)
    return {"parameters": [] if is_error else parameters(thing), "members": members(thing)}


def commands(command=main, path="tonek2"):
    yield path, command
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, f"{path} {name}")


def describe_command(command):
    arguments = []
    options = {}
    for parameter in command.params:
        info = parameter.to_info_dict()
        if isinstance(parameter, click.Argument):
            arguments.append({"required": info["required"], "nargs": info["nargs"]})
            continue
        for flag in parameter.opts + parameter.secondary_opts:
            options[flag] = {
                "type": info["type"]["param_type"],
                "choices": list(info["type"].get("choices", [])),
                "default": as_json(info["default"]),
                "required": info["required"],
                "is_flag": info["is_flag"],
                "multiple": info["multiple"],
            }
    return {"arguments": arguments, "options": options}


if __name__ == "__main__":
    python = {name: describe_object(thing) for name, thing in public_objects()}
    command_line = {path: describe_command(command) for path, command in commands()}
    entries = (f'"{name}": {json.dumps(entry)}' for name, entry in (python | command_line).items())
    print("{", ",\n".join(entries), "}", sep="\n")
