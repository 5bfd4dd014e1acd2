"""How a supernodal factor is stored, and the small steps that its kernels share.

Rows and columns are counted in the order of elimination. A supernode is a run of columns with the
same rows below it. Its block is dense and column-major: the triangle on top, those rows beneath.
"""

from libc.math cimport fabs
from libc.stdint cimport int64_t

from ..buffers cimport address
from ..monitor cimport poll
from ..scalars cimport wide

cdef enum:
    PANEL = 256  # the columns of an update that are formed at once
    SLIM = 4  # a supernode up to this width is handled by plain loops
    POLL_MASK = 0x3FFFF  # tiny supernodes do too little arithmetic to be polled by `charge`

cdef struct Layout:
    int n, count, tallest
    const int* order
    const int* position
    const int* first
    const int* owner
    const int* rows
    const int64_t* row_starts
    const int64_t* block_starts

cdef struct Block:
    int first, width, below, height
    const int* rows  # those below the triangle, ascending
    int64_t start


cdef inline Layout borrow_layout(supernodes) except *:
    """Describe a `symbolic.Supernodes`, which the caller keeps alive."""
    cdef Layout layout
    layout.n, layout.count = len(supernodes.order), len(supernodes.first) - 1
    layout.tallest = supernodes.tallest
    layout.order = <int*>address(supernodes.order)
    layout.position = <int*>address(supernodes.position)
    layout.first = <int*>address(supernodes.first)
    layout.owner = <int*>address(supernodes.owner)
    layout.rows = <int*>address(supernodes.rows)
    layout.row_starts = <int64_t*>address(supernodes.row_starts)
    layout.block_starts = <int64_t*>address(supernodes.block_starts)
    return layout


cdef inline Block block_of(const Layout* layout, int s) noexcept nogil:
    cdef Block b
    b.first, b.width = layout.first[s], layout.first[s + 1] - layout.first[s]
    b.below = layout.row_starts[s + 1] - layout.row_starts[s]
    b.height = b.width + b.below
    b.rows, b.start = layout.rows + layout.row_starts[s], layout.block_starts[s]
    return b


cdef inline int poll_sometimes(int s) except -1 nogil:
    return poll() if s & POLL_MASK == POLL_MASK else 0


cdef inline int bisect(const int* rows, int low, int high, int row) noexcept nogil:
    """The first place in low..high whose row is not less than `row`."""
    cdef int middle
    while low < high:
        middle = low + (high - low) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


cdef inline int64_t column_of(const Layout* layout, const Block* source, int c, Block* target,
                              int* places) noexcept nogil:
    """Where the column with the number `source.rows[c]` starts. Call it for c = 0, 1, ... in turn.

    It keeps `target`, which starts as `source`, on that column's supernode, and places[r], for
    r >= c, on the place of `source.rows[r]` in the column.
    """
    cdef int r, row, k = 0, column = source.rows[c]
    if column >= target.first + target.width:
        target[0] = block_of(layout, layout.owner[column])
        for r in range(c, source.below):
            row = source.rows[r]
            if row < target.first + target.width:
                places[r] = row - target.first
                continue
            if target.rows[k] != row:
                k = bisect(target.rows, k + 1, target.below, row)
            places[r] = target.width + k
            k += 1
    return target.start + <int64_t>(column - target.first) * target.height


# Fill decays with distance, down to subnormal numbers, on which arithmetic is many times slower.
# With a diagonal near 1, `lift` keeps a block's entries far above them while BLAS works on it, and
# `flush` then restores the zeros. Both changes are far below rounding.

cdef inline void lift(wide* block, int64_t count) noexcept nogil:
    cdef double* parts = <double*>block
    cdef int64_t k
    for k in range(count * <int64_t>(sizeof(wide) // sizeof(double))):
        parts[k] += 1e-70


cdef inline void flush(wide* block, int64_t count) noexcept nogil:
    cdef double* parts = <double*>block
    cdef int64_t k
    for k in range(count * <int64_t>(sizeof(wide) // sizeof(double))):
        parts[k] = 0 if fabs(parts[k]) < 1e-50 else parts[k]
