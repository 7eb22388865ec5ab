"""What the operating system says about the machine and this process."""

import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from threadpoolctl import threadpool_info

_PACKAGES = ("jax", "numpy", "scipy", "scikit-learn")


def describe_machine(*more_packages: str) -> dict[str, str]:
    """The processor, and the versions of the packages that are installed."""
    import joblib  # late, or every timed process would have it

    description = {
        "CPU": _proc_field("cpuinfo", "model name") or platform.machine(),
        "cores": str(joblib.cpu_count()),
        "Python": platform.python_version(),
    }
    for package in (*_PACKAGES, *more_packages):
        with suppress(metadata.PackageNotFoundError):
            description[package] = metadata.version(package)
    return description


def blas_kernels() -> str:
    """The kernels that the BLAS libraries in this process chose."""
    libraries = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return ", ".join(
        sorted({pool.get("architecture") or pool["internal_api"] for pool in libraries})
    )


def reset_peak_memory() -> int | None:
    """Forget the peak so far and return the resident bytes; None except on Linux."""
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    return peak_memory()


def peak_memory() -> int | None:
    """The most bytes that were resident since the last reset; None except on Linux."""
    kibibytes = _proc_field("self/status", "VmHWM")
    return None if kibibytes is None else 1024 * int(kibibytes.split()[0])


def _proc_field(file: str, name: str) -> str | None:
    path = Path("/proc", file)
    found = path.exists() and re.search(rf"^{name}\s*:\s*(.+)$", path.read_text(), re.MULTILINE)
    return found[1] if found else None
