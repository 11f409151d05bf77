"""The command lines of the replaced images, as Flag Edge's own.

The image links each replaced tool's path to `flag-edge`, and a chart may pass that tool's
arguments with or without the path. Unleash Edge's need no change.
"""

import os

_SERVERS = ("ldr", "ld-relay", "configcat-proxy", "configcat_proxy")
# These names have no dashes, because Go's tools take a flag with one dash or two.
_SERVER_FLAGS = {
    "c": "--config",
    "config": "--config",
    "allow-missing-file": "--allow-missing-file",
    "from-env": "--from-env",
}


def own_arguments(argv: list[str]) -> list[str]:
    path, *arguments = argv
    # pathlib is avoided, because a probe would have to load it.
    program = os.path.basename(path)  # noqa: PTH119
    if program == "wget":
        urls = [argument for argument in arguments if "://" in argument]
        return ["fetch", *(urls or arguments[-1:])]

    if arguments in (["--version"], ["-version"]):
        return ["--version"]
    # Unleash Proxy's image has ./server.sh for its arguments.
    if arguments == ["./server.sh"]:
        return ["serve"]
    if program in _SERVERS:
        return ["serve", *_server_arguments(arguments)]
    if arguments and _own_flag(arguments[0]):
        # Bare flags were added to an image's entry point, and Relay's allows a missing file.
        return ["serve", "--allow-missing-file", *_server_arguments(arguments)]
    return arguments


def _server_arguments(arguments: list[str]) -> list[str]:
    translated = [_own_flag(argument) or argument for argument in arguments]
    # Variables are always read. --from-env would keep the image from looking for the tool's file.
    return [argument for argument in translated if argument != "--from-env"]


def _own_flag(argument: str) -> str | None:
    name, equals, value = argument.lstrip("-").partition("=")
    if not argument.startswith("-") or name not in _SERVER_FLAGS:
        return None
    if _SERVER_FLAGS[name] == "--config":
        return f"--config{equals}{value}"
    return _SERVER_FLAGS[name]
