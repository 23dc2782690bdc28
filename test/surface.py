"""The public surface, one fact a line. Run this to print it for `released/surface.txt`."""

import argparse
import ast
import dataclasses
import importlib
import inspect
from pathlib import Path

from simsync_ros.cli import main as cli
from simsync_ros.errors import InputError
from simsync_ros.experiments.framework import catalog
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.parameters import walk

ROOT = Path(__file__).resolve().parents[1]


def names():
    yield f"errors.InputError is a {InputError.__base__.__name__}"
    for package in ("geometry", "sync", "robust", "estimators", "slam"):
        module = importlib.import_module(f"simsync_ros.{package}")
        for name in module.__all__:
            yield from _member(f"{package}.{name}", getattr(module, name))


def _member(name, value):
    yield name
    if inspect.isclass(value) and issubclass(value, Exception):
        yield f"{name} is a {value.__base__.__name__}"
        return
    if callable(value):
        parameters = inspect.signature(value).parameters.values()
        required = [p.name for p in parameters if p.default is p.empty]
        yield f"{name} requires ({', '.join(required)})"
        for place, p in enumerate(parameters):
            plain = isinstance(p.default, bool | int | float | str | None)
            default = f" = {p.default!r}" if plain else ""
            where = "by name" if p.kind is p.KEYWORD_ONLY else f"at {place}"
            yield f"{name} takes {p.name}{default} {where}"
    if inspect.isclass(value):
        if dataclasses.is_dataclass(value):
            yield from (f"{name} has {field.name}" for field in dataclasses.fields(value))
        for key in dir(value):
            if not key.startswith("_") or key == "__matmul__":
                yield from _member(f"{name}.{key}", getattr(value, key))


def commands():
    for name in cli._COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f"simsync_ros.cli.{name.replace('-', '_')}").add_arguments(parser)
        yield from _options(f"simsync {name}", parser)
    reproduce = importlib.import_module("simsync_ros.cli.reproduce")
    for name in catalog.summaries():
        yield from _options(
            f"simsync reproduce {name}", reproduce._parser(name, catalog.load(name))
        )


def _options(command, parser):
    label = {a: a.option_strings[-1] if a.option_strings else a.dest for a in parser._actions}
    yield f"{command} requires ({', '.join(name for a, name in label.items() if a.required)})"
    for action, name in label.items():
        yield f"{command} {name} takes {1 if action.nargs is None else action.nargs}"
        yield from (f"{command} {name} may be {choice}" for choice in action.choices or ())


def parameters():
    for name, declaration, default in walk(Settings()):
        yield f"parameter {name} is {type(default).__name__}"
        yield from (f"parameter {name} may be {choice}" for choice in declaration.choices)
        if declaration.limits:
            yield f"parameter {name} may be {declaration.limits[0]:g} to {declaration.limits[1]:g}"


def launch_arguments():
    """Read from the source, since `launch` has no wheel."""
    module = ast.parse((ROOT / "simsync_ros/nodes/launching.py").read_text())
    helpers = {item.name: item for item in module.body if isinstance(item, ast.FunctionDef)}

    def declared_in(tree):
        for item in ast.walk(tree):
            match item:
                case ast.Call(ast.Name("DeclareLaunchArgument"), [ast.Constant(name), *_]):
                    yield name
                case ast.Assign([ast.Name("arguments")], ast.Dict(keys)):
                    yield from (key.value for key in keys)
                case ast.Call(ast.Name(name)) if name in helpers:
                    yield from declared_in(helpers[name])

    for path in sorted((ROOT / "launch").glob("*.launch.py")):
        yield from (f"{path.name} {name}:=" for name in declared_in(ast.parse(path.read_text())))


def interfaces():
    """A type's fields are one fact: any change to them changes its hash."""
    for path in sorted([*ROOT.glob("msg/*.msg"), *ROOT.glob("srv/*.srv")]):
        rows = (" ".join(line.partition("#")[0].split()) for line in path.read_text().splitlines())
        yield f"{path.name}: {'; '.join(filter(None, rows))}"


def topics():
    from simsync_ros.nodes.common import topics

    for topic in vars(topics).values():
        if isinstance(topic, topics.Topic):
            yield f"topic {topic.name} is {topic.kind.__name__}{', latched' * topic.latched}"


WITHOUT_ROS = (names, commands, parameters, launch_arguments, interfaces)

if __name__ == "__main__":
    print(*(fact for part in (*WITHOUT_ROS, topics) for fact in part()), sep="\n")
