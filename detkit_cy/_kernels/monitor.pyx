"""What happens between BLAS calls: the tally, progress reports and Ctrl-C. All per thread."""

from cpython.exc cimport PyErr_CheckSignals

import threading

cdef extern from *:
    """
    #if defined(_MSC_VER)
    #define _Thread_local __declspec(thread)
    #endif
    /* OpenBLAS overruns a buffer in threaded potrf and syrk from an order of about 23,000. */
    static _Thread_local int thread_tile = 4096;
    static _Thread_local double thread_tally = 0, thread_unpolled = 0;
    static _Thread_local double thread_interval = 2e9;
    """
    int thread_tile
    double thread_tally, thread_unpolled, thread_interval


class _Active(threading.local):
    monitors = ()


cdef object active = _Active()


cdef int charge(double multiply_adds) except -1 nogil:
    """Record a finished call, and poll if enough work has gone by to hide the cost."""
    global thread_tally, thread_unpolled
    thread_tally += multiply_adds
    thread_unpolled += multiply_adds
    return poll() if thread_unpolled >= thread_interval else 0


cdef int poll() except -1 nogil:
    global thread_unpolled
    thread_unpolled = 0
    with gil:
        PyErr_CheckSignals()
        for monitor in active.monitors:
            if monitor.report is not None:
                monitor.report(monitor.multiply_adds)
    return 0


cdef int tile_size() noexcept nogil:
    return thread_tile


cdef class Monitor:
    """Count the multiply-adds that the kernels do on this thread inside a `with` block.

    `report` is called now and then with the count so far. `tile` sets the largest order of one
    BLAS call, and with it how often that is.
    """

    cdef readonly object report
    cdef int tile, outer_tile
    cdef double start, total, outer_interval
    cdef object thread

    def __init__(self, report=None, tile=None):
        if tile is not None and tile < 1:
            raise ValueError(f"tile must be positive, not {tile}.")
        self.report, self.tile = report, tile or 0

    def __enter__(self):
        global thread_tile, thread_interval
        if self.thread is not None:
            raise RuntimeError("This counter is already running. Make a new one for each block.")
        self.start, self.outer_tile = thread_tally, thread_tile
        self.outer_interval = thread_interval
        if self.tile:
            thread_tile = self.tile
            thread_interval = min(thread_interval, <double>self.tile * self.tile * self.tile)
        self.thread = threading.get_ident()
        active.monitors += (self,)
        return self

    def __exit__(self, *error):
        global thread_tile, thread_interval
        self.total, self.thread = self.multiply_adds, None
        thread_tile, thread_interval = self.outer_tile, self.outer_interval
        active.monitors = tuple([each for each in active.monitors if each is not self])

    @property
    def multiply_adds(self):
        if self.thread is None:
            return self.total
        if self.thread != threading.get_ident():
            raise RuntimeError("A running count can be read only from the thread that it counts.")
        return thread_tally - self.start
