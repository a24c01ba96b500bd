"""Copy a caller's function with all that it reads, so that later changes do not reach a fit.

Modules, classes and installed code are shared rather than copied, and so is whatever cannot be
pickled. A change in those is caught by `foreign`, which tries each function again before use.
"""

from __future__ import annotations

import dis
import io
import pickle
import site
import sysconfig
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

_INSTALLED = (
    "<frozen",
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
)


def snapshot(value: Any) -> Any:
    """A copy that nothing else refers to, or `value` itself if there can be none."""
    try:
        return _copy(value, {})
    except Exception:  # pickling can run any code
        return value


def is_installed(module: ModuleType) -> bool:
    return (getattr(module, "__file__", None) or "").startswith(_INSTALLED)


def _copy(value: Any, functions: dict[FunctionType, FunctionType]) -> Any:
    """By way of pickle, which unlike `deepcopy` lets us treat each function that it meets."""
    aside: list[Any] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if isinstance(item, FunctionType):
                item = _copy_function(item, functions)
            elif not (isinstance(item, type | ModuleType) or type(item) is object):
                return None
            aside.append(item)
            return len(aside) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return aside[position]

    stream = io.BytesIO()
    Writer(stream, pickle.HIGHEST_PROTOCOL).dump(value)
    stream.seek(0)
    return Reader(stream).load()


def _copy_function(
    function: FunctionType, copies: dict[FunctionType, FunctionType]
) -> FunctionType:
    code, scope = function.__code__, function.__globals__
    if function in copies or code.co_filename.startswith(_INSTALLED):
        return copies.get(function, function)
    names = _names_in(code)
    if names & {"globals", "eval", "exec"}:  # it can read anything
        return function
    cells = tuple(CellType() for _ in code.co_freevars)
    own_scope = {
        name: scope[name] for name in scope.keys() & {"__builtins__", "__name__", "__package__"}
    }
    copy = copies[function] = FunctionType(code, own_scope, function.__name__, None, cells)
    read = {name: scope[name] for name in names if name in scope}
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    parts = (read, enclosed, function.__defaults__, function.__kwdefaults__, vars(function))
    read, enclosed, copy.__defaults__, copy.__kwdefaults__, copy.__dict__ = _copy(parts, copies)
    own_scope.update(read)
    for cell, content in zip(cells, enclosed, strict=True):
        cell.cell_contents = content
    return copy


def _names_in(code: CodeType) -> set[str]:
    """The global names that the code uses; not its attributes, which may share a name with data."""
    names = {
        i.argval for i in dis.get_instructions(code) if i.opname.endswith(("_GLOBAL", "_NAME"))
    }
    return names.union(
        *(_names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    )
