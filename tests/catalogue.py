"""Every function in every form that it takes, each paired with its formula."""

from functools import cache, partial
from types import SimpleNamespace

import formulas as F
import numpy as np
import scipy.sparse

import dsubmod as ds

ETA, NU, LAM, GAMMA = 0.8, 0.7, 0.35, 0.45
CLUSTERED = (
    "euclidean/", "cosine/fl-knn", "cosine/gc-rep", "cosine/sat", "dot/sat", "skewed-",
    "tall-kernel/fl", "sparse-kernel", "features/psc", "other/user", "mixture/many",
    "sparse-rows-cosine/gc-cg",
)  # fmt: skip


class RootOfSum(ds.SetFunction):
    """A user's function, whose empty set is worth something."""

    def __init__(self, scores):
        super().__init__(len(scores), monotone=True, submodular=True)
        self.scores = scores

    def evaluate(self, items):
        return float(np.sqrt(2 + self.scores[items].sum()))


class RootOfSumWithGain(RootOfSum):
    def marginal_gain(self, items, item):
        total = 2 + self.scores[items].sum()
        return 0 if item in items else np.sqrt(total + self.scores[item]) - np.sqrt(total)


class SquareOfSum(ds.SetFunction):
    """A user's function that promises nothing."""

    def __init__(self, scores):
        super().__init__(len(scores))
        self.scores = scores

    def evaluate(self, items):
        return self.scores[items].sum() ** 2


def _draw(n):
    rng = np.random.default_rng(n)

    def holed(values, share=0.35):
        return values * (rng.random(values.shape) > share)

    arrays = {
        "X": holed(rng.normal(size=(n, 7)), 0.2),
        "Q": rng.normal(size=(2, 7)),
        "P": rng.normal(size=(3, 7)),
        "R": rng.normal(size=(n + 3, 7)),
        "w": rng.random(n) * 2,
        "wR": rng.random(n + 3) * 2,
        "scores": rng.normal(size=n),
        "skewed": rng.random((n, n)),
        "signed": rng.normal(size=(n, n)),
        "holed": holed(rng.random((n, n))),
        "tall": holed(rng.random((n + 3, n))),
        "features": holed(rng.random((n, 19))),
        "rare": holed(rng.random((n, 40)), 0.93),
        "wF": rng.random(19) * 2,
        "PQ": rng.random((2, 19)),
        "PP": rng.random((3, 19)) / 2,
        "labels": rng.permutation(n) % 3 * 10,
    }
    for array in arrays.values():
        array.flags.writeable = False
    return SimpleNamespace(**arrays)


def _on_vectors(d, metric, rows):
    X, Q, P, R = d.X, d.Q, d.P, d.R
    sim = partial(F.similarities, metric=metric, gamma=GAMMA)
    S, SQ, SP, SR = sim(X, X), sim(X, Q), sim(X, P), sim(R, X)
    options = {"metric": metric, "gamma": GAMMA if metric == "euclidean" else None}

    def of(family, **own):
        return partial(family, rows(X), **options, **own)

    FL, GC, LD = ds.FacilityLocation, ds.GraphCut, ds.LogDeterminant
    fl, ld, knn = F.facility_location, partial(F.log_determinant, S), F.nearest_only(S, 3)
    q, p = {"SQ": SQ, "QQ": sim(Q, Q), "eta": ETA}, {"SP": SP, "PP": sim(P, P), "nu": NU}
    query, private = {"query": Q, "eta": ETA}, {"private": rows(P), "nu": NU}
    yield "fl", of(FL), fl(S)
    yield "fl-weights", of(FL, weights=d.w), fl(S, d.w)
    yield "fl-mi", of(FL, **query), fl(S, SQ=SQ, eta=ETA)
    yield "fl-cg", of(FL, **private), fl(S, SP=SP, nu=NU)
    yield "fl-cmi", of(FL, query=Q, eta=1.3, weights=d.w, **private), fl(S, d.w, SQ, SP, 1.3, NU)
    yield "fl-represented", of(FL, represented=R), fl(SR, separate=True)
    yield (
        "fl-represented-cmi",
        of(FL, represented=rows(R), weights=d.wR, query=Q, eta=1.3, **private),
        fl(SR, d.wR, sim(R, Q), sim(R, P), 1.3, NU, separate=True),
    )
    yield "fl-knn", of(FL, n_neighbors=3), fl(knn)
    yield (
        "fl-knn-cmi",
        of(FL, n_neighbors=3, weights=d.w, query=Q, eta=1.3, **private),
        fl(knn, d.w, SQ, SP, 1.3, NU),
    )
    yield (
        "fl-knn-represented",
        of(FL, n_neighbors=2, represented=R),
        fl(F.nearest_only(SR, 2, with_self=False), separate=True),
    )
    yield "flq", of(ds.FacilityLocationQuery, **query), F.facility_location_query(SQ, ETA)
    for concave in F.CONCAVE:
        build = of(ds.ConcaveOverModular, concave=concave, **query)
        yield f"com-{concave}", build, F.concave_over_modular(SQ, ETA, concave)
    yield "gc", of(GC, lam=LAM), F.graph_cut(S, LAM)
    yield "gc-steep", of(GC, lam=1.7), F.graph_cut(S, 1.7)
    yield "gc-represented", of(GC, lam=LAM, represented=R), F.graph_cut(S, LAM, SR)
    yield "gc-knn", of(GC, lam=LAM, n_neighbors=3), F.graph_cut(knn, LAM)
    yield "gc-mi", of(GC, lam=LAM, query=Q), F.graph_cut_query(SQ, LAM)
    yield "gc-cg", of(GC, lam=LAM, **private), F.graph_cut(S, LAM, SP=SP, nu=NU)
    yield "gc-cmi", of(GC, lam=LAM, query=Q, **private), F.graph_cut_query(SQ, LAM)
    yield "ld", of(LD), ld(1)
    yield "ld-low-ridge", of(LD, ridge=0.2), ld(0.2)
    yield "ld-mi", of(LD, ridge=0.6, **query), ld(0.6, **q)
    yield "ld-cg", of(LD, ridge=1.5, **private), ld(1.5, **p)
    yield "ld-cmi", of(LD, ridge=3, **query, **private), ld(3, QP=sim(Q, P), **q, **p)
    yield "ld-cmi-unscaled", of(LD, query=Q, private=P), ld(1, SQ, q["QQ"], SP, p["PP"], sim(Q, P))
    yield "sat", of(ds.SaturatedCoverage, alpha=0.4), F.saturated_coverage(S, 0.4)
    build = of(ds.SaturatedCoverage, alpha=0.6, n_neighbors=3)
    yield "sat-knn", build, F.saturated_coverage(knn, 0.6)
    if metric != "dot":
        yield from _disparities(F.distances(X, X, metric), data=rows(X), metric=metric)


def _disparities(D, **arguments):
    yield "dsum", partial(ds.DisparitySum, **arguments), F.disparity_sum(D)
    yield "dmin", partial(ds.DisparityMin, **arguments), F.disparity_min(D)
    yield "dminsum", partial(ds.DisparityMinSum, **arguments), F.disparity_min_sum(D)


def _on_kernel(d, S, kernel):
    sim = partial(F.similarities, metric="cosine")
    separate = S.shape[0] != S.shape[1]
    rows, w = (d.R, d.wR) if separate else (d.X, d.w)
    SQ, SP = sim(rows, d.Q), sim(rows, d.P)
    FL, GC = partial(ds.FacilityLocation, kernel=kernel), partial(ds.GraphCut, kernel=kernel)
    yield "fl", FL, F.facility_location(S, separate=separate)
    yield (
        "fl-cmi",
        partial(FL, weights=w, query_kernel=SQ, private_kernel=SP, eta=1.3, nu=NU),
        F.facility_location(S, w, SQ, SP, 1.3, NU, separate),
    )
    build = partial(ds.SaturatedCoverage, kernel=kernel, alpha=0.4)
    yield "sat", build, F.saturated_coverage(S, 0.4, separate)
    if separate:
        return
    build = partial(FL, d.X, query=d.Q, eta=ETA)
    yield "fl-mi-with-data", build, F.facility_location(S, SQ=SQ, eta=ETA)
    yield "gc", partial(GC, lam=LAM), F.graph_cut(S, LAM)
    yield "gc-cg", partial(GC, lam=LAM, private_kernel=SP, nu=NU), F.graph_cut(S, LAM, None, SP, NU)
    if isinstance(kernel, np.ndarray):
        yield from _disparities(1 - (S + S.T) / 2, kernel=kernel)


def _on_given_blocks(d):
    sim = partial(F.similarities, metric="cosine")
    S, SQ, SP = sim(d.X, d.X), sim(d.X, d.Q), sim(d.X, d.P)
    QQ, PP, QP = sim(d.Q, d.Q), sim(d.P, d.P), sim(d.Q, d.P)
    LD = partial(ds.LogDeterminant, kernel=S, ridge=0.6)
    query = {"query_kernel": SQ, "query_query_kernel": QQ, "eta": ETA}
    private = {"private_kernel": SP, "private_private_kernel": PP, "nu": NU}
    yield "ld", LD, F.log_determinant(S, 0.6)
    yield "ld-mi", partial(LD, **query), F.log_determinant(S, 0.6, SQ, QQ, eta=ETA)
    yield "ld-cg", partial(LD, **private), F.log_determinant(S, 0.6, SP=SP, PP=PP, nu=NU)
    build = partial(LD, query_private_kernel=QP, **query, **private)
    yield "ld-cmi", build, F.log_determinant(S, 0.6, SQ, QQ, SP, PP, QP, ETA, NU)
    thin = d.signed[:, :3]
    for name, given in (("dense", thin), ("sparse", scipy.sparse.csr_array(thin))):
        build = partial(ds.FacilityLocationQuery, query_kernel=given, eta=ETA)
        yield f"flq-{name}", build, F.facility_location_query(thin, ETA)
        build = partial(ds.ConcaveOverModular, query_kernel=given, eta=ETA)
        yield f"com-{name}", build, F.concave_over_modular(thin, ETA, "sqrt")
        build = partial(ds.GraphCut, query_kernel=given, lam=LAM)
        yield f"gc-mi-{name}", build, F.graph_cut_query(thin, LAM)


def _on_features(d, data):
    X, w, query, private = d.features, d.wF, [0, 2, 3, 5, 8, 13, 18], [2, 7, 11]
    held, columns = [np.flatnonzero(row) for row in X], np.eye(X.shape[1])
    SC, PSC = (
        partial(family, data, weights=w) for family in (ds.SetCover, ds.ProbabilisticSetCover)
    )
    psc = partial(F.probabilistic_set_cover, X, w)
    yield "sc", SC, F.set_cover(held, w)
    yield "sc-mi", partial(SC, query=query), F.set_cover(held, w, query)
    yield "sc-cg", partial(SC, private=private), F.set_cover(held, w, None, private)
    build = partial(SC, query=columns[query] / 2, private=set(private))
    yield "sc-cmi", build, F.set_cover(held, w, query, private)
    yield "psc", PSC, psc()
    yield "psc-mi", partial(PSC, query=query), psc(columns[query])
    yield "psc-cg", partial(PSC, private=d.PP), psc(None, d.PP)
    yield "psc-cmi", partial(PSC, query=d.PQ, private=d.PP), psc(d.PQ, d.PP)
    for concave in F.CONCAVE:
        build = partial(ds.FeatureBased, data, concave=concave, weights=w)
        yield f"fb-{concave}", build, F.feature_based(X, w, concave)


def _others(d):
    words = [[f"w{column}" for column in np.flatnonzero(row)] for row in d.features]
    w = {f"w{column}": weight for column, weight in enumerate(d.wF)}
    build = partial(ds.SetCover, words, weights=w, private=["w3", "unheard of"])
    yield "sc-words", build, F.set_cover(words, w, None, ["w3"])
    numbers = [np.flatnonzero(row).tolist() for row in d.rare]
    yield "sc-numbers", partial(ds.SetCover, numbers), F.set_cover(numbers, np.ones(40))
    yield (
        "psc-rare",
        partial(ds.ProbabilisticSetCover, d.rare),
        F.probabilistic_set_cover(d.rare, 1),
    )
    yield "fb-rare", partial(ds.FeatureBased, d.rare), F.feature_based(d.rare, 1, "sqrt")
    yield "modular", partial(ds.Modular, d.w), F.modular(d.w)
    yield "modular-signed", partial(ds.Modular, d.scores), F.modular(d.scores)
    yield "user", partial(RootOfSum, d.w), lambda A, V: np.sqrt(2 + d.w[A].sum())
    yield "user-gain", partial(RootOfSumWithGain, d.w), lambda A, V: np.sqrt(2 + d.w[A].sum())
    yield "user-square", partial(SquareOfSum, d.scores), lambda A, V: d.scores[A].sum() ** 2


def _composites(d, plain):
    def mixed(*terms):
        formula = F.weighted_sum(*((weight, plain[name][1]) for weight, name in terms))
        return lambda: sum(weight * plain[name][0]() for weight, name in terms), formula

    def around(outer, formula, inner, *sets):
        return lambda: outer(inner[0](), *sets), formula(inner[1], *sets)

    mixtures = {
        "quality": mixed((0.7, "cosine/fl"), (0.3, "other/modular-signed")),
        "many": mixed((2, "euclidean/gc"), (0.5, "cosine/ld"), (1, "features/fb-log")),
        "negative": mixed((1, "cosine/fl-knn"), (-0.4, "features/sc")),
        "penalty": mixed((1, "cosine/sat"), (-0.4, "other/modular"), (0, "cosine/dsum")),
        "user": mixed((1.5, "other/user"), (1, "sparse-kernel/fl")),
    }
    for name, pair in mixtures.items():
        yield f"mixture/{name}", *pair
    inners = plain | {f"mixture/{name}": pair for name, pair in mixtures.items()}
    for name, inner in inners.items():
        if name.startswith(CLUSTERED):
            yield f"clustered/{name}", *around(ds.Clustered, F.clustered, inner, d.labels)
    once = inners["clustered"] = around(ds.Clustered, F.clustered, plain["cosine/fl"], d.labels)
    yield "clustered/twice", *around(ds.Clustered, F.clustered, once, np.arange(len(d.X)) % 2)
    for name in (
        "cosine/fl", "euclidean/gc-steep", "cosine/ld", "euclidean/dminsum", "euclidean/sat",
        "sparse-kernel/fl", "features/psc", "other/modular", "other/user", "mixture/quality",
        "clustered",
    ):  # fmt: skip
        f = inners[name]
        yield f"cg/{name}", *around(ds.ConditionalGain, F.conditional_gain, f, [1, 4])
        yield f"mi/{name}", *around(ds.MutualInformation, F.mutual_information, f, [0, 3])
        measure, formula = ds.ConditionalMutualInformation, F.conditional_mutual_information
        yield f"cmi/{name}", *around(measure, formula, f, [0, 3], [3, 4])


@cache
def _catalogue(n):
    d, csr = _draw(n), scipy.sparse.csr_array
    symmetric = F.similarities(d.X, d.X, "cosine").astype(np.float32)
    dicts = [{int(u): row[u] for u in np.flatnonzero(row)} for row in d.features]
    forms = {
        "symmetric-kernel": _on_kernel(d, symmetric.astype(float), symmetric),
        "skewed-kernel": _on_kernel(d, d.skewed, d.skewed),
        "fortran-kernel": _on_kernel(d, d.skewed, np.asfortranarray(d.skewed, np.float32)),
        "signed-kernel": _on_kernel(d, d.signed, d.signed),
        "boolean-kernel": _on_kernel(d, (d.holed > 0) * 1.0, d.holed > 0),
        "sparse-kernel": _on_kernel(d, d.holed, csr(d.holed)),
        "signed-sparse-kernel": _on_kernel(d, d.signed, scipy.sparse.coo_matrix(d.signed)),
        "tall-kernel": _on_kernel(d, d.tall, d.tall),
        "tall-sparse-kernel": _on_kernel(d, d.tall, csr(d.tall)),
        "blocks": _on_given_blocks(d),
        "features": _on_features(d, d.features),
        "sparse-features": _on_features(d, csr(d.features)),
        "dict-features": _on_features(d, dicts),
        "other": _others(d),
    }
    for metric in ("cosine", "euclidean", "dot"):
        forms[metric] = _on_vectors(d, metric, np.asarray)
        forms[f"sparse-rows-{metric}"] = _on_vectors(d, metric, csr)
    plain = {
        f"{form}/{name}": (build, formula)
        for form, cases in forms.items()
        for name, build, formula in cases
    }
    return plain | {name: (build, formula) for name, build, formula in _composites(d, plain)}


def case(name, n):
    """A function of n items, and its formula as a callable on any collection of items."""
    build, formula = _catalogue(n)[name]
    value = cache(lambda items: float(formula(list(items), list(range(n)))))
    return build(), lambda items: value(tuple(sorted(set(map(int, items)))))


NAMES = list(_catalogue(6))
# One of each way through the compiled core, for the tests that cross functions with options.
DISTINCT = [
    "cosine/fl", "cosine/fl-cmi", "cosine/fl-knn", "cosine/flq", "cosine/com-log", "cosine/gc",
    "cosine/gc-steep", "cosine/gc-mi", "cosine/gc-cg", "cosine/ld", "cosine/ld-mi", "cosine/ld-cg",
    "cosine/ld-cmi", "cosine/sat", "cosine/dmin", "cosine/dminsum",
    "features/sc-cmi", "features/psc-cmi", "features/fb-sqrt", "other/modular-signed",
    "other/user-gain", "other/user-square", "mixture/many", "mixture/negative",
    "dot/gc", "euclidean/dsum", "sparse-kernel/gc", "sparse-features/fb-log", "sparse-features/psc",
    "clustered/euclidean/fl", "clustered/euclidean/ld", "clustered/other/user", "cg/cosine/fl",
    "mi/cosine/ld", "cmi/features/psc",
]  # fmt: skip
