"""The peak memory of this process, which each system reports in its own way."""

import sys
from pathlib import Path


def peak_megabytes() -> float | None:
    """The most resident memory that this process has held, or None if the system does not say."""
    try:
        return _peak_bytes() / 2**20
    except (AttributeError, ImportError, IndexError, OSError):
        return None


def _peak_bytes() -> int:
    if sys.platform == "win32":
        import ctypes

        # PROCESS_MEMORY_COUNTERS: two 32-bit numbers, then eight sizes. The first is the peak.
        counters = ctypes.create_string_buffer(8 + 8 * ctypes.sizeof(ctypes.c_size_t))
        this_process = ctypes.c_void_p(-1)
        if not ctypes.windll.psapi.GetProcessMemoryInfo(this_process, counters, len(counters)):
            raise ctypes.WinError()
        return ctypes.c_size_t.from_buffer(counters, 8).value
    if sys.platform == "linux":  # where getrusage would count the peak of the parent too
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
