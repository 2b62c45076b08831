"""Compiles the core. Everything else about the package is in pyproject.toml."""

import multiprocessing
import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# With SM_ROBUST_CHECKED=1, an index out of bounds raises IndexError.
CHECKED = os.environ.get("SM_ROBUST_CHECKED") == "1"

# Nothing here is particular to a processor. No fused multiply-adds, so that covariances
# stay exactly symmetric; MSVC 2022 makes none under /fp:precise.
FLAGS = ["-O2", "-g0", "-fno-math-errno", "-ffp-contract=off"]
# Unlinked, exp and log would go through glibc's slower wrappers for old programs.
LIBRARIES = ["m"]
if sys.platform == "win32":
    FLAGS, LIBRARIES = ["/fp:precise"], []

# Apart, so that neither kind of build takes the other's files for up to date.
BUILD = "build/checked" if CHECKED else "build"

# Cython's own support code is compiled once, into this module.
SHARED = "sm_robust._core._cython"

sources = {
    ".".join(source.with_suffix("").parts): source.as_posix()
    for source in sorted(Path("sm_robust/_core").rglob("*.pyx"))
}
extensions = [
    Extension(name, [source], extra_compile_args=FLAGS, libraries=LIBRARIES)
    for name, source in sources.items()
]
extensions.append(Extension(SHARED, [f"{BUILD}/_cython.c"], extra_compile_args=FLAGS))
directives = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
    "cpow": True,
    "auto_pickle": False,
    "show_performance_hints": not CHECKED,
}
setup(
    ext_modules=cythonize(
        extensions,
        compiler_directives=directives,
        build_dir=f"{BUILD}/cython",
        shared_utility_qualified_name=SHARED,
        # Elsewhere a worker would run this file again.
        nthreads=os.cpu_count() if multiprocessing.get_start_method() == "fork" else 0,
    ),
    options={"build": {"build_base": BUILD}, "build_ext": {"parallel": os.cpu_count()}},
)
