"""Other packages, each behind one signature. They come with the `bench` extra."""

import contextlib
import io
import warnings

import numpy as np
import pymanopt
import scipy.sparse
import scipy.sparse.linalg

import pymanopt_mc as mc


def triplets(observations):
    """What every solver starts from: plain arrays of its own, in no particular order."""
    order = np.random.default_rng(0).permutation(len(observations))
    o = observations
    return o.rows[order], o.columns[order], o.values[order], o.shape


def _cmfrec(data, **options):
    import cmfrec

    rows, columns, values, shape = data
    model = cmfrec.CMF(
        nthreads=mc.get_threads(), verbose=False, precompute_for_predictions=False, **options
    )
    return model.fit(scipy.sparse.coo_array((values, (rows, columns)), shape))


def cmfrec_exact(data, rank, sweeps, use_cg):
    """ALS in double precision, with no offsets and next to no penalty. Returns the factors."""
    model = _cmfrec(
        data,
        k=rank,
        lambda_=1e-10,
        niter=sweeps,
        use_cg=use_cg,
        finalize_chol=False,
        use_float=False,
        user_bias=False,
        item_bias=False,
        center=False,
    )
    return model.A_, model.B_


# The solvers for ratings return a function from rows and columns to predictions.


def cmfrec_ratings(data, penalty, scaled=False, rank=50):
    model = _cmfrec(data, k=rank, lambda_=float(penalty), scale_lam=scaled)
    return lambda rows, columns: model.predict(rows.copy(), columns.copy())


def surprise_ratings(data, **options):
    import pandas as pd
    import surprise

    rows, columns, values, _ = data
    frame = pd.DataFrame({"row": rows, "column": columns, "value": values})
    reader = surprise.Reader(rating_scale=(values.min(), values.max()))
    train = surprise.Dataset.load_from_df(frame, reader).build_full_trainset()
    model = surprise.SVD(random_state=0, **options).fit(train)
    return lambda rows, columns: np.array(
        [model.predict(i, j).est for i, j in zip(rows.tolist(), columns.tolist(), strict=True)]
    )


def libmf_ratings(data, penalty, rank):
    """Raises ImportError or OSError where LIBMF did not build."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        from libmf import mf

    rows, columns, values, _ = data
    # LIBMF has no offsets, and its second penalty is the squared one.
    penalties = {"lambda_p1": 0.0, "lambda_q1": 0.0, "lambda_p2": penalty, "lambda_q2": penalty}
    model = mf.MF(k=rank, nr_threads=mc.get_threads(), quiet=True, **penalties)
    model.fit(np.column_stack([rows, columns, values - values.mean()]))
    # Its `predict`, unlike its `fit`, reads the array column by column.
    return lambda rows, columns: model.predict(np.array([rows, columns]).T) + values.mean()


def pymanopt_script(data, rank, steps):
    """Stock Pymanopt, with a sparse gradient, a shared residual and a spectral start.

    Returns the result, whose log holds every point and its time.
    """
    rows, columns, values, (m, n) = data
    matrix = scipy.sparse.csr_array((values, (rows, columns)), (m, n))
    rows, columns, values = matrix.tocoo().row, matrix.indices, matrix.data
    manifold = pymanopt.manifolds.FixedRankEmbedded(m, n, rank)
    last = {}

    def residual(u, s, vt):
        if last.get("u") is not u:
            right = np.ascontiguousarray(vt.T)
            sampled = np.einsum("ij,ij->i", (u * s).take(rows, 0), right.take(columns, 0))
            last.update(u=u, residual=sampled - values)
        return last["residual"]

    @pymanopt.function.numpy(manifold)
    def cost(u, s, vt):
        return residual(u, s, vt) @ residual(u, s, vt) / 2

    @pymanopt.function.numpy(manifold)
    def gradient(u, s, vt):
        sparse = scipy.sparse.csr_array((residual(u, s, vt), columns, matrix.indptr), (m, n))
        return manifold.projection((u, s, vt), sparse)

    u, s, vt = scipy.sparse.linalg.svds(matrix * (m * n / len(values)), rank, random_state=0)
    # The stock first step has norm 1, and takes a dozen iterations to double to the right size.
    searcher = pymanopt.optimizers.line_search.AdaptiveLineSearcher(
        initial_step_size=np.linalg.norm(s) / 4
    )
    optimizer = pymanopt.optimizers.ConjugateGradient(
        line_searcher=searcher,
        max_iterations=steps + 1,
        min_gradient_norm=0,
        verbosity=0,
        log_verbosity=1,
    )
    problem = pymanopt.Problem(manifold, cost, riemannian_gradient=gradient)
    return optimizer.run(problem, initial_point=(u, s, vt))
