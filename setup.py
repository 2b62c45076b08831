"""Compiles the core. Everything else about the package is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# With SM_ROBUST_CHECKED=1, an index out of bounds raises IndexError.
CHECKED = os.environ.get("SM_ROBUST_CHECKED") == "1"

# Nothing here is particular to a processor. No fused multiply-adds, so that covariances
# stay exactly symmetric; MSVC 2022 makes none under /fp:precise.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-ffp-contract=off"]
# Unlinked, exp and log would go through glibc's slower wrappers for old programs.
LIBRARIES = ["m"]
if sys.platform == "win32":
    FLAGS, LIBRARIES = ["/fp:precise"], []

# Apart, so that neither kind of build takes the other's files for up to date.
BUILD = "build/checked" if CHECKED else "build"

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        extra_compile_args=FLAGS,
        libraries=LIBRARIES,
    )
    for source in sorted(Path("sm_robust/_core").glob("*.pyx"))
]
directives = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
    "show_performance_hints": not CHECKED,
}
setup(
    ext_modules=cythonize(
        extensions,
        compiler_directives=directives,
        build_dir=f"{BUILD}/cython",
    ),
    options={"build": {"build_base": BUILD}, "build_ext": {"parallel": os.cpu_count()}},
)
