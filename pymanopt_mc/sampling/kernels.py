"""The compiled passes over the observed entries.

A pass walks compressed rows, eight entries at a time; columns are the rows of the transpose, so no
pass scatters. Factors are padded with zeros to whole vectors, and the entries' arrays end in a
vector of slack, so a row's last batch may run past it: those lanes get weight zero.

Threads claim blocks of rows. When the gathered factor exceeds the cache, a block is walked in
several sweeps, each over one stretch of every row, and so over about one stretch of the factor.
Neither changes the order of a row's sum.
"""

from typing import Any

from pymanopt_mc.linalg.compiler import LANES, inlined, kernel
from pymanopt_mc.linalg.simd import (
    claim,
    combine,
    extract,
    gather,
    gather_column,
    keep_first,
    load,
    load_entries,
    load_positions,
    load_within,
    multiply_add,
    row_sums,
    scale_rows,
    splat,
    store,
    store_within,
    total,
    zero_tile,
)


@inlined
def _stretch(starts: Any, i: int, sweep: int, sweeps: int) -> tuple[int, int]:
    """The entries of row i that belong to a sweep: whole batches, but for the last."""
    start, stop = starts[i], starts[i + 1]
    if sweeps == 1:
        return start, stop
    batches = (stop - start + LANES - 1) // LANES
    end = start + LANES * (batches * (sweep + 1) // sweeps)
    return start + LANES * (batches * sweep // sweeps), min(stop, end)


@inlined
def _dots(left: Any, i: int, right: Any, positions: Any, first: int, last: int) -> Any:
    """The products left[i] · right[positions], over the vectors that hold columns first:last."""
    tile = zero_tile()
    for c in range(first, last, LANES):
        tile = multiply_add(tile, gather(right, positions, c), load(left, i, c))
    return row_sums(tile)


@kernel
def sample(
    counter: Any, blocks: Any, starts: Any, indices: Any, left: Any, right: Any, out: Any
) -> None:
    """out[0, e] = left[i] · right[j] for each entry e = (i, j). `left` is not padded."""
    for _ in range(len(blocks)):
        block = claim(counter)
        if block >= len(blocks) - 1:
            break
        end = starts[blocks[block + 1]]
        for i in range(blocks[block], blocks[block + 1]):
            for e in range(starts[i], starts[i + 1], LANES):
                positions, tile = load_positions(indices, e), zero_tile()
                for c in range(0, right.shape[1], LANES):
                    tile = multiply_add(tile, gather(right, positions, c), load_within(left, i, c))
                dots = row_sums(tile)
                if e + LANES <= end:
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
    and a row of `sums` is one block's scratch for it. Factors may have no columns.
    """
    for _ in range(len(blocks)):
        block = claim(counter)
        if block >= len(blocks) - 1:
            break
        for sweep in range(sweeps):
            for i in range(blocks[block], blocks[block + 1]):
                for c in range(0, other.shape[1], LANES):
                    store(sums, block, c, load_within(product, i, c) if sweep else splat(0.0))
                start, stop = _stretch(starts, i, sweep, sweeps)
                square = splat(0.0)
                for e in range(start, stop, LANES):
                    positions = load_positions(indices, e)
                    r = splat(shift) - splat(scale) * load_entries(values, e)
                    if right.shape[1]:
                        r = r + _dots(left, i, right, positions, 0, right.shape[1])
                    weighted = keep_first(load_entries(weights, e) * r, stop - e)
                    square = square + weighted * r
                    for c in range(0, other.shape[1], LANES):
                        tile = gather(other, positions, c)
                        store(sums, block, c, combine(load(sums, block, c), weighted, tile))
                squares[i] = total(square) + (squares[i] if sweep else 0.0)
                for c in range(0, other.shape[1], LANES):
                    store_within(product, i, c, load(sums, block, c))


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
    A row of `out` is one block's: a vector of scratch for each term, then one for each pair q ≤ p.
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
                        for c in range(0, k, LANES):
                            store(rows, own + p + half, half * k + c, load_within(lefts[p], i, c))
                start, stop = _stretch(starts, i, sweep, sweeps)
                for e in range(start, stop, LANES):
                    positions = load_positions(indices, e)
                    weight = keep_first(load_entries(weights, e), stop - e)
                    pair = terms
                    for p in range(terms):
                        first = k - k % LANES if p == terms - 1 else 0
                        term = _dots(rows, own + p, rights, positions, first, width if p else k)
                        if p == 0:
                            term = term - splat(scale) * load_entries(values, e)
                        store(out, block, LANES * p, term)
                        for q in range(p + 1):
                            added = weight * term * load(out, block, LANES * q)
                            store(out, block, LANES * pair, load(out, block, LANES * pair) + added)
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
            for c in range(0, k * width, LANES):
                store(scratch, block, c, splat(0.0))
            for e in range(starts[i], starts[i + 1], LANES):
                positions = load_positions(indices, e)
                weight = keep_first(load_entries(weights, e), starts[i + 1] - e)
                for c in range(0, width, LANES):
                    tile = scale_rows(gather(factor, positions, c), weight)
                    for a in range(c, k):
                        column, place = gather_column(factor, positions, a), a * width + c
                        store(
                            scratch,
                            block,
                            place,
                            combine(load(scratch, block, place), column, tile),
                        )
            for a in range(k):
                for b in range(a + 1):
                    out[i, a * (a + 1) // 2 + b] = scratch[block, a * width + b]
