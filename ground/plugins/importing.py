"""Run a user's file, and the files that it imports beside it, as they are on disk at this moment.

Python keeps a module for the life of the process, and trusts a `.pyc` while the source has the same
size and the same second of modification. Either would fly stale code.
"""

import importlib.util
import linecache
import re
import sys
from collections.abc import Sequence
from importlib.machinery import FileFinder, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from flightsw.jit.audit.code import forgo_cache, is_plain_njit

_NEVER_REPLACED = ("__main__", "__mp_main__", "flightsw", "ground", "hil")
files_run: list[Path] = []
"""Every user's file that has been run, in order."""


def is_user_file(path: str) -> bool:
    return Path(path).resolve() in files_run


class _SourceLoader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        files_run.append(Path(self.path).resolve())
        linecache.cache.pop(self.path, None)
        return self.source_to_code(self.get_data(self.path), self.path)

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        for function in filter(is_plain_njit, vars(module).values()):
            forgo_cache(function)


class _Beside:
    """Finds modules and packages in one folder, ahead of installed ones, as Python does for a script."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._found: set[str] = set()

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        top = name.partition(".")[0]
        if top in _NEVER_REPLACED or (path is not None and top not in self._found):
            return None
        spec = FileFinder(next(iter(path or [str(self._folder)])), (_SourceLoader, [".py"])).find_spec(name)
        # A folder with no __init__.py gives way to an installed package of its name.
        if spec is None or (spec.loader is None and path is None and PathFinder.find_spec(name)):
            return None
        self._found.add(top)
        return spec


def _set_aside(folder: Path) -> dict[str, ModuleType]:
    """Take out of `sys.modules` what earlier plug-ins imported, and whatever else came from this folder."""
    tops = set()
    for name, module in list(sys.modules.items()):
        spec = getattr(module, "__spec__", None)
        beside = (str(folder / f"{name}.py"), str(folder / name / "__init__.py"))
        if spec and (isinstance(spec.loader, _SourceLoader) or spec.origin in beside):
            tops.add(name.partition(".")[0])
    tops.difference_update(_NEVER_REPLACED)
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in tops}


def run_file(path: Path) -> ModuleType:
    """Raises whatever the file raises."""
    path = path.resolve()
    # The prefix keeps a file called `signal.py` from taking the place of the standard library's.
    name = "plugin_" + re.sub(r"\W", "_", path.stem)
    loader, finder = _SourceLoader(name, str(path)), _Beside(path.parent)
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec is not None
    aside = _set_aside(path.parent)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.meta_path.insert(sys.meta_path.index(PathFinder), finder)
    try:
        loader.exec_module(module)
    finally:
        sys.meta_path.remove(finder)
        # Numba finds a function's module by name, also when it compiles an earlier plug-in later on.
        sys.modules.update({name: earlier for name, earlier in aside.items() if name not in sys.modules})
    return module
