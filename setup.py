"""Builds the compiled kernel. If that fails, the package is installed without it and uses torch."""

import os
import platform
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("torchscope/_kernel/src")
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fvisibility=hidden", "-pthread"]
# The same source is built once for each instruction set, and one of them is loaded at run time.
BUILDS = {"_baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS["_avx2"] = ["-mavx2", "-mfma"]
    BUILDS["_avx512"] = [*BUILDS["_avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl"]
# Further flags for the compiler and the linker, as the Makefile's checks set them.
EXTRA = os.environ.get("TORCHSCOPE_KERNEL_FLAGS", "").split()


class BuildLibraries(build_ext):
    def get_export_symbols(self, extension):
        # They are loaded by ctypes, and have no function that initialises a Python module.
        return []


def library(name, flags):
    return Extension(
        f"torchscope._kernel.{name}",
        [(SOURCES / "kernel.cpp").as_posix()],
        depends=sorted(path.as_posix() for path in SOURCES.glob("*.hpp")),
        extra_compile_args=FLAGS + flags + EXTRA,
        extra_link_args=["-pthread", *EXTRA],
        language="c++",
        optional=True,
    )


setup(
    ext_modules=[library(*build) for build in BUILDS.items()],
    cmdclass={"build_ext": BuildLibraries},
)
