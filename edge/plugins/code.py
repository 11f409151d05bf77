"""Loads plug-in code, and keeps its text, so that every worker can run the very same code.

A worker may be started long after the config was loaded, when the files have changed. So it does
not read them: it is handed the text that the main process read.
"""

import importlib
import inspect
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

from edge.errors import ConfigError

_LIBRARY_FOLDERS = tuple(
    sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")
)
# The `__name__` of a plug-in that is named as a file.
_FILE_MODULE_NAME = "<run_path>"


class SourceFile(NamedTuple):
    """A Python file, as it was when it was read."""

    path: str
    text: bytes


class PluginCode:
    """One version of the plug-ins' code: their own files, and those that they import.

    Installed libraries are left out, unless the config names a function in one.
    """

    def __init__(self, sources: Mapping[str, SourceFile] | None = None) -> None:
        """`sources` are those of another PluginCode. What they lack is read from disk."""
        self.sources = dict(sources or {})
        """Each source, by its module's name, or by the path of a file that the config names."""

    @contextmanager
    def replacing_earlier_version(self) -> Iterator[None]:
        """Inside this, modules that have changed are imported anew. A failure undoes that."""
        earlier = _plugin_modules()
        if not all(self._is_unchanged(name, module) for name, module in earlier.items()):
            for name in earlier:
                del sys.modules[name]
        importlib.invalidate_caches()

        try:
            yield
        except BaseException:
            for name in _plugin_modules():
                del sys.modules[name]
            sys.modules.update(earlier)
            raise

    def load(self, reference: str) -> Callable[..., Any]:
        """Finds `file.py:function` or `module:function`."""
        location, _, name = reference.rpartition(":")
        finder = _Finder(self, package=location.partition(".")[0])
        sys.meta_path.insert(0, finder)
        try:
            if location.endswith(".py"):
                module = self._run_file(location)
            else:
                module = importlib.import_module(location)
            function: Callable[..., Any] = vars(module)[name]
        except BaseException as error:
            # BaseException is caught, because code that calls sys.exit() must not end the server.
            cause = f"{type(error).__name__}: {error}"
            raise ConfigError(f"{reference} cannot be loaded: {cause}") from None
        finally:
            sys.meta_path.remove(finder)

        if not callable(function) or inspect.iscoroutinefunction(function):
            raise ConfigError(f"{reference} must be a plain function, not an async one")
        return function

    def read(self, key: str, path: str) -> SourceFile:
        if key not in self.sources:
            self.sources[key] = SourceFile(path, Path(path).read_bytes())
        return self.sources[key]

    def _is_unchanged(self, name: str, module: ModuleType) -> bool:
        loader = module.__loader__
        assert isinstance(loader, _Loader)
        try:
            return self.read(name, loader.source.path) == loader.source
        except OSError:
            return False

    def _run_file(self, path: str) -> ModuleType:
        module = ModuleType(_FILE_MODULE_NAME)
        module.__file__ = path
        code = _Loader(_FILE_MODULE_NAME, self.read(path, path)).get_code(_FILE_MODULE_NAME)

        # Dataclasses look their module up while they are being defined.
        sys.modules[_FILE_MODULE_NAME] = module
        try:
            exec(code, vars(module))
        finally:
            del sys.modules[_FILE_MODULE_NAME]
        return module


class _Loader(SourceFileLoader):
    """Runs the text that it was given, and neither the file nor its cached bytecode."""

    def __init__(self, name: str, source: SourceFile) -> None:
        super().__init__(name, source.path)
        self.source = source

    def get_code(self, fullname: str) -> CodeType:
        return compile(self.source.text, self.source.path, "exec", dont_inherit=True)


class _Finder:
    """Has each module that a plug-in imports loaded through its PluginCode."""

    def __init__(self, code: PluginCode, package: str) -> None:
        self._code = code
        self._package = package
        self._thread = threading.get_ident()

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        # The server goes on in another thread meanwhile, and may import modules of its own.
        package = name.partition(".")[0]
        if threading.get_ident() != self._thread or package == "edge":
            return None

        source = self._code.sources.get(name)
        if source is None:
            file = self._file_of(name, path)
            if file is None or (file.startswith(_LIBRARY_FOLDERS) and package != self._package):
                return None
            source = self._code.read(name, file)
        return spec_from_file_location(name, source.path, loader=_Loader(name, source))

    def _file_of(self, name: str, path: Sequence[str] | None) -> str | None:
        """The Python file that an ordinary import would run, if it would run one."""
        for finder in sys.meta_path:
            if finder is self:
                continue
            spec = finder.find_spec(name, path)
            if spec is not None:
                return spec.origin if isinstance(spec.loader, SourceFileLoader) else None
        return None


def _plugin_modules() -> dict[str, ModuleType]:
    modules = {}
    for name, module in sys.modules.copy().items():
        if isinstance(getattr(module, "__loader__", None), _Loader):
            modules[name] = module
    return modules
