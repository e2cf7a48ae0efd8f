"""The compiled passes over the observed entries.

A pass walks compressed rows, a batch of entries at a time; columns are the rows of the transpose,
so no pass scatters. Factors are padded with zeros to whole strips, and the entries' arrays end in
slack, so a row's last batch may run past it: those lanes get weight zero.

Threads claim blocks of rows. When the gathered factor exceeds the cache, a block is walked in
several sweeps, each over one stretch of every row, and so over about one stretch of the factor.
Neither changes the order of a row's sum.
"""

from typing import Any

from pymanopt_mc.linalg.compiler import BATCH, STRIP, inlined, kernel
from pymanopt_mc.linalg.padding import LINE
from pymanopt_mc.linalg.simd import (
    claim,
    combine,
    copy_row,
    extract,
    gather,
    keep_first,
    load,
    load_entries,
    load_positions,
    load_strip,
    multiply_add,
    prefetch,
    row_sums,
    rows_at,
    splat,
    spread,
    spread_column,
    store,
    times,
    total,
    zero_strip,
    zero_tile,
)

# A factor of more numbers than this leaves the nearest caches, so its rows are asked for early.
_CACHED = 2**15
# By how many entries, and up to which column: the processor continues a longer row by itself.
_AHEAD, _MOST_AHEAD = 2 * BATCH, 8 * LINE
# What the entries' arrays must have beyond their end.
SLACK = _AHEAD + BATCH


@inlined
def _rows(factor: Any, indices: Any, e: int) -> Any:
    """The factor's rows for the batch that starts at entry e."""
    return rows_at(factor, load_positions(indices, e))


@inlined
def _fetch_ahead(factor: Any, indices: Any, e: int) -> None:
    if factor.size > _CACHED:
        rows = _rows(factor, indices, e + _AHEAD)
        for c in range(0, min(factor.shape[1], _MOST_AHEAD), LINE):
            prefetch(rows, c)


@inlined
def _stretch(starts: Any, i: int, sweep: int, sweeps: int) -> tuple[int, int]:
    """The entries of row i that belong to a sweep: whole batches, but for the last."""
    start, stop = starts[i], starts[i + 1]
    if sweeps == 1:
        return start, stop
    batches = (stop - start + BATCH - 1) // BATCH
    end = start + BATCH * (batches * (sweep + 1) // sweeps)
    return start + BATCH * (batches * sweep // sweeps), min(stop, end)


@inlined
def _dots(left: Any, i: int, rows: Any, first: int, last: int) -> Any:
    """The products of left[i] with some rows, over the strips that hold columns first:last."""
    tile = zero_tile()
    for c in range(first, last, STRIP):
        tile = multiply_add(tile, gather(rows, c), load_strip(left, i, c))
    return row_sums(tile)


@kernel
def sample(
    counter: Any, blocks: Any, starts: Any, indices: Any, left: Any, right: Any, out: Any
) -> None:
    """out[0, e] = left[i] · right[j] for each entry e = (i, j)."""
    for _ in range(len(blocks)):
        block = claim(counter)
        if block >= len(blocks) - 1:
            break
        end = starts[blocks[block + 1]]
        for i in range(blocks[block], blocks[block + 1]):
            for e in range(starts[i], starts[i + 1], BATCH):
                _fetch_ahead(right, indices, e)
                dots = _dots(left, i, _rows(right, indices, e), 0, right.shape[1])
                if e + BATCH <= end:
                    store(out, 0, e, dots)
                else:
                    # What lies past the block is another thread's to write.
                    for lane in range(end - e):
                        out[0, e + lane] = extract(dots, lane)


@kernel
def multiply(
    counter: Any,
    blocks: Any,
    sweeps: int,
    starts: Any,
    indices: Any,
    values: Any,
    weights: Any,
    left: Any,
    right: Any,
    scale: float,
    shift: float,
    other: Any,
    sums: Any,
    product: Any,
    squares: Any,
) -> None:
    """Form r_ij = left[i] · right[j] − scale a_ij + shift, and use it at once.

    product[i] = Σ_j w_ij r_ij other[j] and squares[i] = Σ_j w_ij r_ij². `product` is not padded,
    and a row of `sums` is one block's scratch for it. Factors may have no columns, and None for
    `other` means `right`.
    """
    for _ in range(len(blocks)):
        block = claim(counter)
        if block >= len(blocks) - 1:
            break
        for sweep in range(sweeps):
            for i in range(blocks[block], blocks[block + 1]):
                for c in range(0, product.shape[1], STRIP):
                    store(sums, block, c, zero_strip())
                if sweep:
                    copy_row(product, i, sums, block, 0, product.shape[1])
                start, stop = _stretch(starts, i, sweep, sweeps)
                square = splat(0.0)
                for e in range(start, stop, BATCH):
                    _fetch_ahead(right, indices, e)
                    rows = _rows(right, indices, e)
                    r = splat(shift) - splat(scale) * load_entries(values, e)
                    if right.shape[1]:
                        r = r + _dots(left, i, rows, 0, right.shape[1])
                    weighted = keep_first(load_entries(weights, e) * r, stop - e)
                    square = square + weighted * r
                    if other is not None:
                        _fetch_ahead(other, indices, e)
                        rows = _rows(other, indices, e)
                    factors = spread(weighted)
                    for c in range(0, product.shape[1], STRIP):
                        tile = gather(rows, c)
                        store(sums, block, c, combine(load_strip(sums, block, c), factors, tile))
                squares[i] = total(square) + (squares[i] if sweep else 0.0)
                copy_row(sums, block, product, i, 0, product.shape[1])


@kernel
def line_gram(
    counter: Any,
    blocks: Any,
    sweeps: int,
    starts: Any,
    indices: Any,
    values: Any,
    weights: Any,
    lefts: Any,
    rights: Any,
    scale: float,
    rows: Any,
    out: Any,
) -> None:
    """Sum the Gram matrix of the terms in t of (Σ_p tᵖ lefts[p]) (R₀ + t R₁)ᵀ − scale A.

    `rights` is [R₀ R₁], so that one gather fetches both, and term p is its product with
    [lefts[p] lefts[p − 1]]. That is put together in `rows`, a block's zeroed scratch for each term.
    A row of `out` is one block's: a batch of scratch for each term, then one for each pair q ≤ p.
    """
    terms, k, width = len(lefts) + 1, lefts[0].shape[1], rights.shape[1]
    for _ in range(len(blocks)):
        block = claim(counter)
        if block >= len(blocks) - 1:
            break
        own = terms * block
        for sweep in range(sweeps):
            for i in range(blocks[block], blocks[block + 1]):
                for half in range(2):
                    for p in range(terms - 1):
                        copy_row(lefts[p], i, rows, own + p + half, half * k, k)
                start, stop = _stretch(starts, i, sweep, sweeps)
                for e in range(start, stop, BATCH):
                    _fetch_ahead(rights, indices, e)
                    far = _rows(rights, indices, e)
                    weight = keep_first(load_entries(weights, e), stop - e)
                    pair = terms
                    for p in range(terms):
                        first = k - k % STRIP if p == terms - 1 else 0
                        term = _dots(rows, own + p, far, first, width if p else k)
                        if p == 0:
                            term = term - splat(scale) * load_entries(values, e)
                        store(out, block, BATCH * p, term)
                        for q in range(p + 1):
                            added = weight * term * load(out, block, BATCH * q)
                            store(out, block, BATCH * pair, load(out, block, BATCH * pair) + added)
                            pair += 1


@kernel
def gram_blocks(
    counter: Any,
    blocks: Any,
    starts: Any,
    indices: Any,
    weights: Any,
    factor: Any,
    k: int,
    scratch: Any,
    out: Any,
) -> None:
    """out[i] = the lower triangle, row by row, of Σ_j w_ij factor[j] factor[j]ᵀ."""
    width = factor.shape[1]
    for _ in range(len(blocks)):
        block = claim(counter)
        if block >= len(blocks) - 1:
            break
        for i in range(blocks[block], blocks[block + 1]):
            for c in range(0, k * width, STRIP):
                store(scratch, block, c, zero_strip())
            for e in range(starts[i], starts[i + 1], BATCH):
                _fetch_ahead(factor, indices, e)
                rows = _rows(factor, indices, e)
                weight = keep_first(load_entries(weights, e), starts[i + 1] - e)
                for c in range(0, width, STRIP):
                    tile = times(gather(rows, c), spread(weight))
                    for a in range(c, k):
                        column, place = spread_column(rows, a), a * width + c
                        added = combine(load_strip(scratch, block, place), column, tile)
                        store(scratch, block, place, added)
            for a in range(k):
                for b in range(a + 1):
                    out[i, a * (a + 1) // 2 + b] = scratch[block, a * width + b]
