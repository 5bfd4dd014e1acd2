"""Independent groups of rows, each with a covariance of its own."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from detkit_cy._input import Array, as_array, not_symmetric, require_finite, require_square
from detkit_cy._kernels.blocks import Task, each_block
from detkit_cy._kernels.scaled import widened
from detkit_cy._labels import square_labels
from detkit_cy._limits import require_order
from detkit_cy._linalg import (
    StructuredFactor,
    Traces,
    by_parts,
    double,
    frozen,
    inner,
    norm,
    unrestricted,
)

from ._adapt import as_covariance, as_structure, unwrapped
from ._structure import Hermitian, Request, Structure, skew_allowed


class BlockDiagonal(Hermitian):
    """The matrix with `blocks` along its diagonal and zeros elsewhere, held as those blocks.

    Determinants and likelihoods need each block positive definite, and cost what the blocks do.
    Dense blocks are looped in compiled code, so there may be a great many.

    Parameters
    ----------
    blocks : iterable of covariances, or array_like of shape (k, m, m)
        Each is an array, a sparse matrix, a Dask array or a `Covariance`. Arrays are copied.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy import logdet
    >>> from detkit_cy.covariance import BlockDiagonal, Toeplitz
    >>> A = BlockDiagonal([[[2, 1], [1, 2]], [[5]], Toeplitz([1, 0.5])])
    >>> print(A.shape, f"{np.exp(logdet(A).value):.2f}")
    (5, 5) 11.25
    """

    _kind, _arithmetic = "a BlockDiagonal", "Scale or add the blocks instead"

    def __init__(self, blocks: Iterable[Any]) -> None:
        flat = len(getattr(blocks, "shape", (0, 0, 0))) != 3 and getattr(blocks, "dtype", 0) != "O"
        if flat or isinstance(blocks, Mapping) or not isinstance(blocks, Iterable):
            raise TypeError(
                f"blocks is a {type(blocks).__name__}, which is not a sequence of matrices. Pass a "
                "list of covariances, or an array of shape (k, m, m)."
            )
        self._parts: list[Structure] = []
        if isinstance(blocks, np.ndarray) and blocks.ndim == 3:
            stack = as_array(blocks, "blocks", check=False)
            require_square(stack.shape, "blocks", stacks=True)
            sizes = np.full(len(stack), stack.shape[1])
            self._parts.append(_Run(stack.swapaxes(1, 2).flatten(), sizes, 0))
        else:
            self._read(list(blocks))
        edges = np.cumsum([0, *(part.shape[0] for part in self._parts)]).tolist()
        self._order, self._rows = edges[-1], [slice(*ends) for ends in pairwise(edges)]
        self._dtype = np.result_type(*{part.dtype for part in self._parts} or [float])
        self._multiplies = all(part._multiplies for part in self._parts)
        require_order(self._order, "blocks")

    def _read(self, blocks: list[Any]) -> None:
        """Gather each run of dense blocks into one part."""
        names = [f"blocks[{k}]" for k in range(len(blocks))]
        structures = list(map(as_structure, blocks, names))
        labels = []
        for is_dense, group in groupby(range(len(blocks)), lambda k: structures[k] is None):
            arrays, run = [], list(group)
            for k in run:
                if (structure := structures[k]) is None:
                    arrays.append(as_array(blocks[k], names[k], check=False))
                    require_square(arrays[-1].shape, names[k])
                else:
                    structure._require_symmetric(names[k])
                    self._parts.append(structure)
                labels.append(square_labels(blocks[k], names[k]))
            if is_dense:
                if any(array.dtype.char in "dD" for array in arrays):
                    arrays = list(map(widened, arrays))  # each is judged in its own precision
                data = np.concatenate([array.ravel("F") for array in arrays])
                self._parts.append(_Run(data, np.array(list(map(len, arrays))), run[0]))
        if labels and all(each is not None for each in labels):
            self._labels = np.concatenate(labels, dtype=object)  # type: ignore[arg-type]

    @property
    def blocks(self) -> tuple[Any, ...]:
        """The blocks; dense ones are read-only."""
        return tuple(
            block
            for part in self._parts
            for block in (part.arrays() if isinstance(part, _Run) else [unwrapped(part)])
        )

    def take(self, rows: Array) -> "BlockDiagonal":
        """Return the covariance of some rows.

        Parameters
        ----------
        rows : array_like of int
            Distinct positions, among which those of each block stand together.

        Returns
        -------
        BlockDiagonal
        """
        blocks, rows = self.blocks, np.arange(self._order)[rows]
        edges = np.cumsum([0, *(block.shape[0] for block in blocks)])
        owners = np.searchsorted(edges, rows, "right") - 1
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        if len(starts) > len(np.unique(owners)):
            raise TypeError(
                "Rows that return to a block after leaving it do not make a BlockDiagonal. "
                "Select them in order, with np.sort(rows)."
            )
        taken = []
        for k, chosen in zip(
            owners[starts], np.split(rows - edges[owners], starts)[1:], strict=True
        ):
            is_whole = np.array_equal(chosen, np.arange(blocks[k].shape[0]))
            taken.append(blocks[k] if is_whole else as_covariance(blocks[k]).take(chosen))
        return BlockDiagonal(taken)

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockDiagonal, (self.blocks,)

    def _factor(self, request: Request) -> StructuredFactor:
        return _Factor(self, request._replace(name=f"A block of {request.name}", progress=False))

    def _entries(self) -> tuple[Array, Array, Array] | None:
        return _entries_of(zip(self._rows, self._parts, strict=True))

    def _work(self, p: int) -> float:
        return sum(part._work(p) for part in self._parts)

    def _dense(self) -> Array:
        A = np.zeros(self.shape, self._dtype)
        for rows, part in zip(self._rows, self._parts, strict=True):
            A[rows, rows] = part._dense()
        return A

    def _multiply(self, B: Array) -> Array:
        return np.vstack(
            [part @ B[rows] for rows, part in zip(self._rows, self._parts, strict=True)]
        )


class _Factor(StructuredFactor):
    """The factors of the parts, side by side."""

    def __init__(self, A: BlockDiagonal, request: Request) -> None:
        self._dtype = double(A.dtype)
        self._parts = [
            (rows, part._factor(request))
            for rows, part in zip(A._rows, A._parts, strict=True)
            if part.shape[0]
        ]
        self._unrestricted = [unrestricted(factor, request.roundoff) for _, factor in self._parts]
        self.condition = norm(np.array([whole.condition for whole in self._unrestricted]))
        self.coherent = sum(max(whole.condition, whole.coherent) for whole in self._unrestricted)
        self.log_det = sum(factor.log_det for _, factor in self._parts)
        self.deviations = np.concatenate([factor.deviations for _, factor in self._parts])

    def whiten(self, B: Array) -> Array:
        return np.vstack([factor.whiten(B[rows]) for rows, factor in self._parts])

    def solve(self, B: Array) -> Array:
        return np.vstack([factor.solve(B[rows]) for rows, factor in self._parts])

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return np.vstack([factor.draw(rng, count) for _, factor in self._parts])

    def inverse_diagonal(self) -> Array:
        return np.concatenate([factor.inverse_diagonal() for _, factor in self._parts])

    def inverse_entries(self, rows: Array, columns: Array) -> Array | None:
        entries, order = np.zeros(len(rows), self._dtype), np.argsort(rows, kind="stable")
        ascending = rows[order]
        for own, factor in self._parts:
            inside = order[slice(*np.searchsorted(ascending, [own.start, own.stop]))]
            inside = inside[(own.start <= columns[inside]) & (columns[inside] < own.stop)]
            if len(inside):
                found = factor.inverse_entries(
                    rows[inside] - own.start, columns[inside] - own.start
                )
                if found is None:
                    return None
                entries[inside] = found
        return entries

    def trace(self, dA: Any) -> float | None:
        """A part of dA goes to our part on the same rows, or else is taken entry by entry."""
        if not isinstance(dA, BlockDiagonal):
            return None
        spans = ((rows.start, rows.stop) for rows, _ in self._parts)
        wholes, total, unmatched = dict(zip(spans, self._unrestricted, strict=True)), 0.0, []
        for rows, part in zip(dA._rows, dA._parts, strict=True):
            if (whole := wholes.get((rows.start, rows.stop))) is None:
                unmatched.append((rows, part))
            elif (trace := whole.trace(part)) is None:
                return None
            else:
                total += trace
        # One look-up serves them all, because each look-up passes over all our rows.
        if (entries := _entries_of(unmatched)) is None:
            return None
        inverse = self.inverse_entries(*entries[:2])
        return None if inverse is None else total + inner(inverse, entries[2])


def _entries_of(parts: Iterable[tuple[slice, Structure]]) -> tuple[Array, Array, Array] | None:
    """Return the entries of parts on the given rows, or None unless all are held entry by entry."""
    found = [(np.empty(0, int), np.empty(0, int), np.empty(0))]  # there may be no parts
    for rows, part in parts:
        if (entries := part._entries()) is None:
            return None
        found.append((entries[0] + rows.start, entries[1] + rows.start, entries[2]))
    i, j, values = map(np.concatenate, zip(*found, strict=True))
    return i, j, values


class _Run(Structure):
    """Dense blocks from number `first` on, one after another in `data`, each column-major."""

    _kind = "a BlockDiagonal"

    def __init__(self, data: Array, sizes: Array, first: int) -> None:
        self._order, self._dtype, self.first = int(sizes.sum()), data.dtype, first
        self.data, self.sizes = data.astype(double(data.dtype), copy=False), sizes
        self.offsets, self.starts = np.cumsum(sizes**2) - sizes**2, np.cumsum(sizes) - sizes
        failed = each_block(Task.CHECK, sizes, self.data, allowed=skew_allowed(data.dtype))
        if failed >= 0:
            name, block = f"blocks[{first + failed}]", list(self.arrays())[failed]
            require_finite(block, name)
            index = np.unravel_index(abs(block - block.conj().T).argmax(), block.shape)
            raise not_symmetric(block, name, tuple(map(int, index)), "Check how it was built.")

    def arrays(self) -> Iterator[Array]:
        data = frozen(self.data.astype(self._dtype, copy=False))
        for offset, m in zip(self.offsets.tolist(), self.sizes.tolist(), strict=True):
            yield data[offset : offset + m * m].reshape(m, m).T

    def locate(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return which entries lie in a block, and where those are in `data`."""
        owners = np.repeat(np.arange(len(self.sizes)), self.sizes)
        inside = owners[rows] == owners[columns]
        k = owners[rows[inside]]
        i, j = rows[inside] - self.starts[k], columns[inside] - self.starts[k]
        return inside, self.offsets[k] + i + j * self.sizes[k]

    def apply(self, data: Array, tasks: list[Task], B: Array) -> Array:
        """Return B after some solves, or a product, with blocks that are laid out as these."""

        def run(B: Array) -> Array:
            out = np.array(B, order="F")
            for task in tasks:
                source = np.asfortranarray(B) if task == Task.MULTIPLY else out
                each_block(task, self.sizes, data, source, out)
            return out

        return by_parts(run, data.dtype, B)

    def contract(self, traces: Traces) -> float | None:
        trace = super().contract(traces)
        return traces.of(self._dense()) if trace is None and len(self.sizes) == 1 else trace

    def _entries(self) -> tuple[Array, Array, Array]:
        places = np.flatnonzero(self.data)
        k = np.searchsorted(self.offsets, places, "right") - 1
        j, i = np.divmod(places - self.offsets[k], self.sizes[k])
        return self.starts[k] + i, self.starts[k] + j, self.data[places]

    def _factor(self, request: Request) -> StructuredFactor:
        return _RunFactor(self, request.name)

    def _work(self, p: int) -> float:
        return float((self.sizes**2.0 * (self.sizes / 6 + p)).sum())

    def _dense(self) -> Array:
        A = np.zeros(self.shape, self._dtype)
        for start, block in zip(self.starts, self.arrays(), strict=True):
            A[start : start + len(block), start : start + len(block)] = block
        return A

    def _multiply(self, B: Array) -> Array:
        return self.apply(self.data, [Task.MULTIPLY], B)


class _RunFactor(StructuredFactor):
    """The Cholesky factor of each block of a run."""

    def __init__(self, run: _Run, name: str) -> None:
        self._run, self._L = run, run.data.copy()
        if (failed := each_block(Task.FACTOR, run.sizes, self._L)) >= 0:
            raise np.linalg.LinAlgError(
                f"{name}, blocks[{run.first + failed}], is not positive definite to working "
                "precision, as each must be. If it is a covariance, add a noise term to its "
                "diagonal; otherwise pass scipy.sparse.block_diag(blocks)."
            )
        self._diagonal = run.locate(*[np.arange(run.shape[0])] * 2)[1]
        self.deviations, self.width = np.sqrt(run.data[self._diagonal].real), run.sizes.max()
        self.log_det = 2 * float(np.log(self._L[self._diagonal].real).sum())

    def whiten(self, B: Array) -> Array:
        return self._run.apply(self._L, [Task.SOLVE], B)

    def solve(self, B: Array) -> Array:
        return self._run.apply(self._L, [Task.SOLVE, Task.SOLVE_ADJOINT], B)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((len(self.deviations), count))
        return self._run.apply(self._L, [Task.MULTIPLY], noise)

    def inverse_diagonal(self) -> Array:
        return self._inverse[self._diagonal].real

    def inverse_entries(self, rows: Array, columns: Array) -> Array:
        inside, places = self._run.locate(rows, columns)
        entries = np.zeros(len(rows), self._L.dtype)
        entries[inside] = self._inverse[places]
        return entries

    def trace(self, dA: Any) -> float | None:
        alike = isinstance(dA, _Run) and np.array_equal(dA.sizes, self._run.sizes)
        return inner(self._inverse, dA.data) if alike else None

    @cached_property
    def _inverse(self) -> Array:
        inverse = self._L.copy()
        each_block(Task.INVERT, self._run.sizes, inverse)
        return inverse
