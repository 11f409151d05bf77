"""Lists the public surface of the code as it is now, one line of text for each thing.

It looks from the outside where it can, so that renaming something inside changes no line.
"""

import hashlib
import inspect
import json
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import get_origin
from unittest import mock

import aiohttp
import click
import msgspec.inspect
from prometheus_client.parser import text_string_to_metric_families

import edge.cli
import edge.plugins
from edge.app import Edge
from edge.config.build import Builder
from edge.config.foreign import configcat_proxy, ld_relay, unleash_edge, unleash_proxy
from edge.config.model import Config
from edge.errors import ConfigError
from tests.support.fixtures import Caller, environment
from tests.support.stub import Stub
from tests.support.tokens import validating
from tests.support.unleash import document, feature, report

CHECKOUT = Path(edge.__file__).parents[1]

# CONTRIBUTING.md says that these may change.
PRIVATE_ROUTES = ("/console", "/admin/")
PUBLIC_TEMPLATES = ("flag-edge.sidecar", "flag-edge.volumes")


async def observe():
    """Gives the entries of each section of released.txt."""
    description, exposition = await ask_a_running_instance()
    sections = {
        "routes": routes(description),
        "commands": commands(root_command(), "flag-edge"),
        "settings": settings(msgspec.inspect.type_info(Config), "", lambda table: table),
        "variables of replaced tools": variables(),
        "metrics": metrics(exposition),
        "chart values": chart_values(
            json.loads((CHECKOUT / "helm/values.schema.json").read_text()), ""
        ),
        "chart templates": chart_templates(),
        "edge.plugins": plugin_names(),
        "backup fixtures": backup_fixtures(),
    }
    return {section: set(entries) for section, entries in sections.items()}


async def ask_a_running_instance():
    """Gives /openapi.json and /metrics, after enough use that every metric has a sample."""
    token = "*:development.web"
    stub = await Stub(document(feature("a"))).start()
    validating(stub, {token: ("frontend", ["*"])})
    tables = {
        "server": {"host": "127.0.0.1", "port": 0},
        "environments": [
            environment(url=stub.url, validate_tokens=True, enrichers=["builtins:dict"])
        ],
    }
    instance = Edge(Builder(CHECKOUT).config(tables))
    await instance.start()
    try:
        async with aiohttp.ClientSession() as session:
            caller = await Caller(session, f"http://127.0.0.1:{instance.port}").ready()
            await caller.post("/api/frontend/client/metrics", token, report({"a": (1, 0)}))
            return (await caller.get("/openapi.json")).json, (await caller.get("/metrics")).text
    finally:
        await instance.stop()
        await stub.stop()


def routes(description):
    for path, operations in description["paths"].items():
        if path.startswith(PRIVATE_ROUTES) and path != "/admin/explain":
            continue
        for method in operations.keys() - {"parameters"}:
            # OpenAPI has REPORT only as the extension x-report.
            yield f"{path} {method.removeprefix('x-').upper()}"


def metrics(exposition):
    for family in text_string_to_metric_families(exposition):
        # The parser takes this ending off.
        name = f"{family.name}_total" if family.type == "counter" else family.name
        yield f"{name} is a {family.type}"
        for sample in family.samples:
            for label in sample.labels:
                yield f"{name} has the label {label}"


def root_command():
    """The click command that the `flag-edge` script would run."""
    with mock.patch.object(click.Command, "main", autospec=True) as run:
        edge.cli.main()
    return run.call_args.args[0]


def commands(command, words, parent=None):
    yield words
    context = click.Context(command, parent, **command.context_settings)
    parameters = command.get_params(context)

    arguments = [each for each in parameters if isinstance(each, click.Argument)]
    for position, argument in enumerate(arguments, 1):
        yield f"{words} takes argument {position}"
        if not argument.required:
            yield f"{words} can do without argument {position}"

    for option in parameters:
        if isinstance(option, click.Option):
            value = "" if option.is_flag else " VALUE"
            long_flag = max(option.opts, key=len)
            for flag in option.opts + option.secondary_opts:
                # A short flag that passes to another option is a break too.
                meaning = "" if flag.startswith("--") else f" (for {long_flag})"
                yield f"{words} {flag}{value}{meaning}"
            if option.envvar:
                yield f"{words} reads ${option.envvar}"

    for name, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, f"{words} {name}", context)


def settings(kind, path, in_config):
    """The settings at and below `path`. `in_config` makes a whole config with a value there."""
    match kind:
        case msgspec.inspect.StructType():
            for field in kind.fields:
                yield from _setting(field, path, in_config)
        case msgspec.inspect.VarTupleType() | msgspec.inspect.ListType():
            yield from settings(kind.item_type, f"{path}[]", lambda item: in_config([item]))
        case msgspec.inspect.DictType():
            yield from settings(kind.value_type, f"{path}.*", lambda item: in_config({"a": item}))
        case msgspec.inspect.UnionType():
            for alternative in kind.types:
                yield from settings(alternative, path, in_config)
        case msgspec.inspect.Metadata():
            yield from settings(kind.type, path, in_config)
        case msgspec.inspect.LiteralType():
            for choice in kind.values:
                yield f"{path} = {json.dumps(choice)}"


def _setting(field, table_path, in_config):
    name = field.encode_name
    path = f"{table_path}.{name}".lstrip(".")
    yield path
    if _tries_to_read("absent-secret", in_config({f"{name}_file": "absent-secret"})):
        yield f"{path}_file"
    yield from settings(field.type, path, lambda value: in_config({name: value}))


def _tries_to_read(file_name, tables):
    """The error for a file that is absent names it. The error for an unknown setting does not."""
    with tempfile.TemporaryDirectory() as empty_folder:
        try:
            Builder(Path(empty_folder)).config(tables)
        except ConfigError as error:
            return file_name in str(error)
    return False


def variables():
    """Only those that work: one that turns into a warning has gone missing."""
    tools = {
        "unleash-edge edge": (*unleash_edge.COMMON, *unleash_edge.EDGE_ONLY),
        "unleash-edge offline": (*unleash_edge.COMMON, *unleash_edge.OFFLINE_ONLY),
        "unleash-proxy": unleash_proxy.OPTIONS,
        "ld-relay": ld_relay.OPTIONS,
        "configcat-proxy": configcat_proxy.OPTIONS,
    }
    for tool, options in tools.items():
        for option in options:
            if option.status != "unsupported":
                for name in option.names.split():
                    yield f"{tool}: {name}"


def chart_values(schema, path):
    for choice in schema.get("enum", ()):
        yield f"{path} = {json.dumps(choice)}"
    for name, inner in schema.get("properties", {}).items():
        inner_path = f"{path}.{name}".lstrip(".")
        yield inner_path
        yield from chart_values(inner, inner_path)


def chart_templates():
    for path in (CHECKOUT / "helm/templates").iterdir():
        for name in re.findall(r'define "([^"]+)"', path.read_text()):
            if name in PUBLIC_TEMPLATES:
                yield name


def plugin_names():
    for name, value in vars(edge.plugins).items():
        if name.startswith("_"):
            continue
        if get_origin(value) is Callable:
            spelled = re.sub(r"(collections\.abc|typing)\.", "", str(value))
            yield f"{name} = {spelled}"
        elif getattr(value, "__module__", None) == edge.plugins.__name__:
            yield from _with_arguments(name, value)
            for method_name, method in inspect.getmembers(value, inspect.isfunction):
                if not method_name.startswith("_"):
                    yield from _with_arguments(f"{name}.{method_name}", method)


def _with_arguments(name, function):
    yield name
    arguments = [each for each in inspect.signature(function).parameters if each != "self"]
    for position, argument in enumerate(arguments, 1):
        yield f"{name} takes {argument} as argument {position}"


def backup_fixtures():
    for folder in (CHECKOUT / "tests/sync/backups", CHECKOUT / "tests/timeline"):
        for path in folder.glob("format-*/*.json"):
            digest = hashlib.sha256(path.read_bytes()).hexdigest()
            yield f"{path.relative_to(folder)} has a SHA-256 that starts {digest[:16]}"
