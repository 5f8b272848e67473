"""The paper's formulas in plain NumPy, to judge the library by. Nothing here imports it.

Each builder returns ``f(A, V)``: the value of the list of items A on the ground set V, which is
every item unless the function is applied to one cluster. S[i, j] says how well j represents i.
"""

import itertools

import numpy as np

CONCAVE = {"sqrt": np.sqrt, "log": np.log1p, "inverse": lambda x: x / (1 + x)}


def subsets(items):
    items = list(items)
    for size in range(len(items) + 1):
        yield from map(list, itertools.combinations(items, size))


def cosines(left, right):
    lengths = np.outer(np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=1))
    return left @ right.T / np.where(lengths > 0, lengths, 1)


def distances(left, right, metric):
    if metric == "cosine":
        return 1 - cosines(left, right)
    return np.linalg.norm(left[:, None] - right[None], axis=2)


def similarities(left, right, metric, gamma=None):
    if metric == "euclidean":
        return np.exp(-gamma * distances(left, right, metric))
    return left @ right.T if metric == "dot" else (1 + cosines(left, right)) / 2


def nearest_only(S, k, with_self=True):
    ranked = S + np.diag(np.full(len(S), np.inf)) if with_self else S
    return np.where((-ranked).argsort(axis=1).argsort(axis=1) < k, S, 0)


def best(S):
    return S.max(axis=1, initial=0)


def facility_location(S, w=None, SQ=None, SP=None, eta=1, nu=1, separate=False):
    def f(A, V):
        worth = best(S[:, A])
        if SQ is not None:
            worth = np.minimum(worth, eta * best(SQ))
        if SP is not None:
            worth = np.maximum(worth - nu * best(SP), 0)
        worth = worth if w is None else worth * w
        return worth.sum() if separate else worth[V].sum()

    return f


def facility_location_query(SQ, eta):
    return lambda A, V: best(SQ[A].T).sum() + eta * best(SQ[A]).sum()


def concave_over_modular(SQ, eta, concave):
    g, SQ = CONCAVE[concave], SQ.clip(0)
    return lambda A, V: eta * g(SQ[A].sum(axis=1)).sum() + g(SQ[A].sum(axis=0)).sum()


def graph_cut(S, lam, SR=None, SP=None, nu=1):
    def f(A, V):
        value = (S[V] if SR is None else SR)[:, A].sum() - lam * S[np.ix_(A, A)].sum()
        return value if SP is None else value - 2 * lam * nu * SP[A].sum()

    return f


def graph_cut_query(SQ, lam):
    return lambda A, V: 2 * lam * SQ[A].sum()


def _log_det(matrix):
    sign, value = np.linalg.slogdet(matrix)
    assert sign > 0
    return value


def log_determinant(S, ridge, SQ=None, QQ=None, SP=None, PP=None, QP=None, eta=1, nu=1):
    def ridged(matrix):
        return matrix + ridge * np.eye(len(matrix))

    def explained(cross, inner):
        return cross @ np.linalg.solve(inner, cross.T)

    def f(A, V):
        SA = ridged(S[np.ix_(A, A)])
        if SQ is None:
            return _log_det(SA if SP is None else SA - nu**2 * explained(SP[A], ridged(PP)))
        if SP is None:
            return _log_det(SA) - _log_det(SA - eta**2 * explained(SQ[A], ridged(QQ)))

        def unexplained(inner, cross):
            share = np.linalg.solve(inner, explained(cross, ridged(QQ)))
            return _log_det(np.eye(len(inner)) - share)

        SAP = np.block([[SA, nu * SP[A]], [nu * SP[A].T, ridged(PP)]])
        return unexplained(ridged(PP), QP.T) - unexplained(SAP, np.vstack([eta * SQ[A], QP.T]))

    return f


def saturated_coverage(S, alpha, separate=False):
    def f(A, V):
        rows = S.clip(0) if separate else S.clip(0)[V]
        return np.minimum(rows[:, A].sum(axis=1), alpha * rows[:, V].sum(axis=1)).sum()

    return f


def disparity_sum(D):
    return lambda A, V: sum(D[i, j] for i, j in itertools.combinations(A, 2))


def disparity_min(D):
    return lambda A, V: min((D[i, j] for i, j in itertools.combinations(A, 2)), default=0)


def disparity_min_sum(D):
    return lambda A, V: sum(min((D[i, j] for j in A if j != i), default=0) for i in A)


def set_cover(concepts, w, query=None, private=()):
    def f(A, V):
        covered = {concept for item in A for concept in concepts[item]} - set(private)
        return sum(w[concept] for concept in covered if query is None or concept in query)

    return f


def probabilistic_set_cover(P, w, PQ=None, PP=None):
    def missed(rows):
        return np.prod(1 - rows, axis=0)

    wanted, unheld = 1 if PQ is None else 1 - missed(PQ), 1 if PP is None else missed(PP)
    return lambda A, V: np.sum(w * (1 - missed(P[A])) * wanted * unheld)


def feature_based(X, w, concave):
    return lambda A, V: np.sum(w * CONCAVE[concave](X[A].sum(axis=0)))


def modular(scores):
    return lambda A, V: scores[A].sum()


def clustered(f, labels):
    def total(A, V):
        clusters = ([i for i in V if labels[i] == label] for label in {labels[i] for i in V})
        return sum(f([a for a in A if a in cluster], cluster) for cluster in clusters)

    return total


def weighted_sum(*terms):
    return lambda A, V: sum(weight * f(A, V) for weight, f in terms)


def _union(*sets):
    return sorted(set().union(*sets))


def conditional_gain(f, P):
    return lambda A, V: f(_union(A, P), V) - f(P, V)


def mutual_information(f, Q):
    return lambda A, V: f(A, V) + f(Q, V) - f(_union(A, Q), V) - f([], V)


def conditional_mutual_information(f, Q, P):
    return lambda A, V: f(_union(A, P), V) + f(_union(Q, P), V) - f(_union(A, Q, P), V) - f(P, V)
