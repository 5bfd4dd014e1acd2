"""Borrow the memory of NumPy arrays. Typed memoryviews would cost more than a small determinant."""

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.limits cimport INT_MAX

from .basis cimport Strided


cdef inline int borrow_matrix(array, dtype, Strided* out) except -1:
    """Describe `array`, which the caller keeps alive while it uses the memory."""
    cdef Py_buffer view
    if array.dtype != dtype:
        raise TypeError(f"Expected {dtype}, not {array.dtype}.")
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    try:
        if view.ndim != 2 or max(view.shape[0], view.shape[1]) > INT_MAX:
            raise ValueError(f"Expected a matrix within LAPACK's integers, not {array.shape}.")
        out.data, out.n, out.p = <char*>view.buf, view.shape[0], view.shape[1]
        out.row_step, out.column_step = view.strides[0], view.strides[1]
    finally:
        PyBuffer_Release(&view)
    return 0


cdef inline void* address(array) except? NULL:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    PyBuffer_Release(&view)
    return view.buf
