"""Scratch memory, released in stack order. Small problems never reach malloc."""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc

cdef extern from *:
    """
    #if defined(__linux__)
    #include <sys/mman.h>
    #endif
    static inline void use_huge_pages(void *start, size_t bytes) {
    #if defined(MADV_HUGEPAGE)
        size_t skip = 4096 - (size_t)start % 4096;
        if (bytes >= (1 << 22)) madvise((char *)start + skip, bytes - skip, MADV_HUGEPAGE);
    #endif
    }
    /* A sanitizer can guard only blocks that come from malloc. */
    #if defined(__SANITIZE_ADDRESS__)
    #define ARENA_POOLED 0
    #else
    #define ARENA_POOLED 1
    #endif
    """
    void use_huge_pages(void* start, size_t bytes) noexcept nogil
    const bint ARENA_POOLED


cdef struct Mark:
    size_t used   # bytes of the pool
    void* blocks  # the newest heap block; each begins with the address of the one before


cdef struct Arena:
    Mark top
    char* pool
    size_t capacity
    double small[2048]


cdef inline void open_arena(Arena* arena) noexcept nogil:
    arena.top.used, arena.top.blocks = 0, NULL
    arena.pool, arena.capacity = <char*>arena.small, sizeof(arena.small) if ARENA_POOLED else 0


cdef inline void* take(Arena* arena, size_t count, size_t itemsize) except NULL nogil:
    cdef size_t bytes = count * itemsize, rounded = 64 * (bytes // 64 + 1)
    cdef char* block
    if arena.top.used + rounded <= arena.capacity:
        arena.top.used += rounded
        return arena.pool + (arena.top.used - rounded)
    block = <char*>PyMem_RawMalloc(bytes + (80 if ARENA_POOLED else 16))
    if block == NULL:
        with gil:
            raise MemoryError(
                f"Could not allocate {bytes / 1e9:.3g} GB of working memory. "
                "Free some memory, or pass overwrite_A=True."
            )
    use_huge_pages(block, bytes)
    (<void**>block)[0] = arena.top.blocks
    arena.top.blocks = block
    block += 16
    return block + (-<size_t>block) % 64 if ARENA_POOLED else block


cdef inline int reserve(Arena* arena, size_t bytes) except -1 nogil:
    """Enlarge the pool of a new arena.

    malloc hands one block back warm on the next call, where it would return several to the system.
    """
    if ARENA_POOLED and bytes > arena.capacity:
        arena.pool = <char*>take(arena, bytes, 1)
        arena.capacity = bytes
    return 0


cdef inline void release(Arena* arena, Mark mark) noexcept nogil:
    """Give back all that was taken since `mark = arena.top`."""
    cdef void* block
    while arena.top.blocks != mark.blocks:
        block = arena.top.blocks
        arena.top.blocks = (<void**>block)[0]
        PyMem_RawFree(block)
    arena.top.used = mark.used


cdef inline void close_arena(Arena* arena) noexcept nogil:
    cdef Mark empty
    empty.used, empty.blocks = 0, NULL
    release(arena, empty)
