"""Compiles CUDA source with g++, in place of NVRTC."""

import functools
import hashlib
import os
import re
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tests.support.emulator.common import unsupported

HEADER = Path(__file__).resolve().parent / "include" / "cuda_on_cpu.h"
MANGLED = " (mangled)"  # Marks a kernel that was asked for by name expression.


@functools.cache
def cache_directory() -> Path:
    root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    # The tool's own text is in the path, so editing it cannot leave stale kernels.
    sources = [path.read_text() for path in (Path(__file__), *sorted(HEADER.parent.glob("*.h")))]
    tool = _digest(*sources, _run_compiler("", "--version"))
    directory = Path(root, "cupy-on-cpu", tool).resolve()
    # CuPy's complex type includes this file, and the real one needs the whole toolkit.
    placeholder = directory / "thrust/detail/config/namespace.h"
    placeholder.parent.mkdir(parents=True, exist_ok=True)
    placeholder.touch()
    return directory


def _digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:24]


def _run_compiler(source: str, *flags: str) -> str:
    return subprocess.run(
        ["g++", *flags], input=source, capture_output=True, text=True, check=True
    ).stdout


def build(key: str, make_source: Callable[[], str], *flags: str) -> Path:
    """Return the cached shared library for `key`, compiling it if need be."""
    library = cache_directory() / f"{_digest(key, *flags)}.so"
    if not library.exists():
        # Renamed into place, so that parallel test runs never load half a file.
        with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
            output = f"{scratch}/library.so"
            _run_compiler(make_source(), "-shared", "-fPIC", *flags, "-", "-o", output)
            Path(output).replace(library)
    return library


def launcher_symbol(kernel: str) -> str:
    return f"cuda_on_cpu_launch_{_digest(kernel)}"


def _translate(code: str, name_expressions: Sequence[str]) -> str:
    """Turn preprocessed CUDA into C++ that exports one launcher per kernel."""
    plain_names = set()
    for match in re.finditer(r"__global__[^;{]*?(\w+)\s*\((?!\()", code):
        start = max(code.rfind(mark, 0, match.start()) for mark in ";{}")
        if not re.search(r"\btemplate\s*<", code[start : match.start()]):
            plain_names.add(match[1])
    kernels = {name + MANGLED: name for name in name_expressions}
    for name in sorted(plain_names):
        kernels[name] = f"::{name}"
        # `::name` falls back on this when the kernel is inside a namespace.
        code += f"namespace absent {{ void {name}() {{}} }} using namespace absent;\n"
    for name, expression in kernels.items():
        code += f"auto {launcher_symbol(name)} = cuda_on_cpu::launch<{expression}>;\n"
    code = re.sub(
        r"(?:extern\s([^;{]*)__shared__|__shared__\s+extern)([^;]*?)(\w+)\s*\[\s*\]([^;]*)",
        r"static \1 \2 (*const \3)\4 = cuda_on_cpu::dynamic_shared",
        code,
    )
    code = re.sub(r"(static\s+)?__shared__(\s+static\b)?", "static", code)
    return code.replace("__global__", "")


def compile_module(
    source: str,
    options: Sequence[str] = (),
    *,
    name_expressions: Sequence[str] | None = None,
    to_ltoir: bool = False,
    **_nvrtc_settings: Any,
) -> Any:
    """Stand in for the one function through which CuPy compiles every kernel."""
    from cupy.cuda import compiler, function

    if to_ltoir:
        unsupported("link-time optimisation")
    names = sorted(name_expressions or ())
    text = " ".join(options)
    for long, short in {"define-macro": "D", "include-path": "I", "pre-include": "include"}.items():
        text = re.sub(f"--{long}[= ]", f"-{short}", text)
    # The other NVRTC options only tune code generation.
    found = re.findall(r"(?<!\S)(-[DUI]|-include)[ =]?(.+?)(?= -|$)", text)
    preprocessor_flags = [flag + value for flag, value in found]
    flags = [
        "-std=c++20" if "c++20" in text else "-std=c++17",
        *("-O1", "-w", "-fwrapv", "-fno-strict-aliasing", "-fcf-protection=none"),
        # Keep the symbols of each module apart, and report missing ones at once.
        *("-fno-gnu-unique", "-fno-semantic-interposition", "-Wl,-Bsymbolic,-z,defs"),
    ]
    if "#include <cupy/" not in source:  # CuPy's own kernels are not under test, and compile slowly
        flags += shlex.split(os.environ.get("CUPY_ON_CPU_CXXFLAGS", ""))

    @functools.cache
    def translated() -> str:
        markers = ("-D__global__=__global__", "-D__shared__=__shared__")
        preprocess = (f"-include{HEADER}", f"-I{cache_directory()}", *markers, *preprocessor_flags)
        code = _run_compiler(source, *flags, *preprocess, "-xc++", "-E", "-")
        return _translate(code, names)

    try:
        # Preprocessing is slow, but only it notices an edit to the caller's headers.
        own_headers = "-include" in dict(found) or re.search(
            r'#\s*include\s*(?![\s<"]*cupy/)', source
        )
        key = _digest(translated() if own_headers else source, text, *names)
        library = build(key, translated, *flags, "-xc++-cpp-output")
    except subprocess.CalledProcessError as error:
        raise compiler.CompileException(error.stderr, source, "<stdin>", options, "g++") from None
    module = function.Module()
    module.load(bytes(library))
    module._set_mapping({name: name + MANGLED for name in names})
    return module
