"""Select WordNet definitions under a budget of tokens, and compare with random ones.

Both kinds of subset are judged on definitions that were held out: by the mean cosine to the
nearest member, and by how often that member has the same one of WordNet's 45 categories.
"""

import argparse
from pathlib import Path

import numpy as np
import wordnet

import dsubmod as ds

N_RANDOM_SUBSETS = 5


def embed_once(texts, cache):
    if cache is None:
        return wordnet.embed(texts)
    path = cache / f"wordnet-{len(texts)}.npz"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, *wordnet.embed(texts))
    return np.load(path).values()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=16_000, help="definitions to choose from")
    parser.add_argument("--budgets", type=int, nargs="+", default=[1_000, 5_000, 20_000])
    parser.add_argument("--cache", type=Path, help="keep the embeddings in this folder")
    args = parser.parse_args()
    rng = np.random.default_rng(0)
    texts, categories = wordnet.read_definitions()
    drawn = rng.permutation(len(texts))[: args.items + args.items // 4]
    texts, categories = texts[drawn], categories[drawn]
    vectors, n_tokens = embed_once(texts, args.cache)
    pool, held_out = slice(args.items), slice(args.items, None)
    costs = n_tokens[pool]

    def judge(subset):
        cosines = vectors[held_out] @ vectors[subset].T
        agrees = categories[subset[cosines.argmax(axis=1)]] == categories[held_out]
        return len(subset), costs[subset].sum(), cosines.max(axis=1).mean(), agrees.mean()

    def take_until_spent(order, budget):
        return order[np.cumsum(costs[order]) <= budget]

    print(f"The pool has {args.items:,} definitions and {costs.sum():,} tokens.\n")
    print("| token budget | subset | definitions | tokens | mean cosine | same category |")
    print("| ---: | --- | ---: | ---: | ---: | ---: |")
    for budget in args.budgets:
        picks = ds.select(vectors[pool], budget, costs=costs)
        orders = [rng.permutation(args.items) for _ in range(N_RANDOM_SUBSETS)]
        results = {
            "selected": judge(picks.indices),
            # Selection by gain per token favours short texts, so see what that alone is worth.
            "shortest first": judge(take_until_spent(np.argsort(costs, kind="stable"), budget)),
            "random": np.mean([judge(take_until_spent(o, budget)) for o in orders], axis=0),
        }
        for name, (count, spent, cosine, agreement) in results.items():
            print(
                f"| {budget:,} | {name} | {count:,.0f} | {spent:,.0f} "
                f"| {cosine:.3f} | {agreement:.1%} |"
            )
    print("\nThe first picks:", *texts[picks.indices[:5]], sep="\n- ")


if __name__ == "__main__":
    main()
