"""What a stretch of work costs: time, memory, and the share of the time that a GPU stands idle."""

import threading
import time
from dataclasses import dataclass

import psutil
import torch

_SECONDS_BETWEEN_SAMPLES = 0.003


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float  # the peak: of tensors on a GPU, and of the whole process on a CPU
    host_share: float | None  # None on a CPU, which is its own host


class Meter:
    """While it is open, a thread asks every few milliseconds whether the device has work.

    A profiler would say so more exactly, but it cannot hold the operators of a whole training.
    """

    def __init__(self, device):
        self._device, self._process = device, psutil.Process()
        self._is_gpu = device.type == "cuda"
        self.is_idle = torch.cuda.default_stream(device).query if self._is_gpu else None
        # It gives the number of tensors that have been made on the device so far, by any thread.
        self.allocations = self._allocations if self._is_gpu else None
        self._idle = []  # a time, the seconds since the sample before, and whether it was idle
        self._memory = []  # a time, and the peak since the entry before
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._sample, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closed.set()
        self._thread.join()

    def _allocations(self):
        return torch.cuda.memory_stats(self._device).get("allocation.all.allocated", 0)

    def _sample(self):
        before = time.perf_counter()
        while not self._closed.wait(_SECONDS_BETWEEN_SAMPLES):
            now = time.perf_counter()
            if self.is_idle:
                self._idle.append((now, now - before, self.is_idle()))
            else:
                self._memory.append((now, self._process.memory_info().rss))
            before = now

    def now(self):
        """The time, once the device has done all that it was given."""
        if self._is_gpu:
            torch.cuda.synchronize(self._device)
            peak = torch.cuda.max_memory_allocated(self._device)
            torch.cuda.reset_peak_memory_stats(self._device)
        else:
            peak = self._process.memory_info().rss
        self._memory.append((now := time.perf_counter(), peak))
        return now

    def since(self, start):
        seconds = self.now() - start
        peak = max(size for at, size in list(self._memory) if at > start)
        samples = [(span, is_idle) for at, span, is_idle in list(self._idle) if at > start]
        idle = sum(span for span, is_idle in samples if is_idle)
        share = idle / sum(span for span, _ in samples) if samples else None
        return Cost(seconds, peak / 2**30, share)
