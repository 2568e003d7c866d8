"""Redirects CuPy's compiled modules to Python functions."""

import ctypes
import functools
import itertools
import re
import sys
import types
from typing import Any

from tests.support.emulator.common import Handlers, unsupported
from tests.support.emulator.compiler import build

_BRIDGE_PRELUDE = """
#include <stddef.h>
#include <stdint.h>
void *PyObject_CallFunction(void *, const char *, ...), Py_DecRef(void *);
double PyFloat_AsDouble(void *);
long long PyLong_AsLongLong(void *);
"""


def _c_type(declaration: str) -> str:
    if "*" in declaration:
        return "void *"
    return "int" if declaration in ("CUdevice", "cudaMemcpyKind") else declaration


def _bridge_function(name: str, signature: str) -> str:
    """Write a C function that forwards to the Python callable `<name>_handler`.

    A ctypes callback would be shorter, but it swallows exceptions.
    """
    returned, _, rest = signature.removesuffix(")").partition("(")
    result = _c_type(returned.strip())
    # Cython's hidden parameters come last, so they can be left out.
    hidden = re.compile("^void$|__pyx_skip_dispatch|__pyx_optional_args")
    kinds = [_c_type(kind) for kind in rest.split(", ") if not hidden.search(kind)]
    parameters = ", ".join(f"{kind} a{i}" for i, kind in enumerate(kinds))
    codes = "".join("O" if "*" in kind else "L" for kind in kinds)
    values = "".join(
        f", a{i}" if code == "O" else f", (long long)a{i}" for i, code in enumerate(codes)
    )
    convert = "PyFloat_AsDouble" if result == "float" else "PyLong_AsLongLong"
    # The value that makes Cython look for an exception.
    usual = -1 if result in ("int", "size_t") else 0
    error = {"funcGetAttribute": -2, "streamGetPriority": 0}.get(name, usual)
    finish = (
        "return object;"
        if "*" in result
        else f"{result} value = object ? {convert}(object) : {error};"
        "Py_DecRef(object); return value;"
    )
    return f"""void *{name}_handler;
        {result} {name}_bridge({parameters}) {{
          void *object = PyObject_CallFunction({name}_handler, "({codes})"{values});
          {finish}
        }}\n"""


def replace_functions(module: Any, handlers: Handlers) -> None:
    """Redirect a Cython module's functions, for Python and Cython callers alike.

    Cython modules copy C pointers out of `__pyx_capi__` when they are imported.
    """
    python = ctypes.pythonapi
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", python))
    harmless = ("check_status", "get_build_version", "_getCUDAMajorVersion")
    signatures = {
        name: signature
        for name, capsule in module.__pyx_capi__.items()
        # Variables, and the texture functions that return structs, stay as they are.
        if re.match(r"(?!cuda).*\(", signature := get_name(capsule).decode())
        and name not in harmless
    }
    source = _BRIDGE_PRELUDE + "".join(itertools.starmap(_bridge_function, signatures.items()))
    bridge = ctypes.CDLL(str(build(source, lambda: source, "-xc")))
    for name in signatures:
        handler = handlers.get(name, functools.partial(unsupported, f"CUDA's {name}"))
        python.Py_IncRef(ctypes.py_object(handler))  # Still called during shutdown.
        ctypes.c_void_p.in_dll(bridge, f"{name}_handler").value = id(handler)
        capsule = ctypes.py_object(module.__pyx_capi__[name])
        python.PyCapsule_SetPointer(capsule, bridge[f"{name}_bridge"])
        setattr(module, name, handler)


def replace_module(name: str, label: str, members: dict[str, Any]) -> None:
    """Put a module with `members` in place of `name`; its other functions raise."""

    def missing(attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        return functools.partial(unsupported, f"{label} ({attribute})")

    module = sys.modules[name] = types.ModuleType(name)
    vars(module).update(members, __getattr__=missing)
    package, _, leaf = name.rpartition(".")
    if package in sys.modules:
        setattr(sys.modules[package], leaf, module)
