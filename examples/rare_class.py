"""Find a rare class among unlabelled Fashion-MNIST images, from a few query images of it.

Each class in turn is thinned to 1% of the pool. The labels only make the pool and count the finds.
"""

import argparse

import fashion
import numpy as np

import dsubmod as ds

RARE_SHARE = 0.01
FUNCTIONS = {
    "FacilityLocationQuery": lambda pool, query: ds.FacilityLocationQuery(pool, query=query),
    "GraphCut with query": lambda pool, query: ds.GraphCut(pool, query=query),
    "FacilityLocation, no query": lambda pool, query: ds.FacilityLocation(pool),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=20_000, help="images before thinning")
    parser.add_argument("--budget", type=int, default=100)
    parser.add_argument("--queries", type=int, default=5, help="test images of the rare class")
    args = parser.parse_args()
    (images, labels), (test_images, test_labels) = fashion.load(args.items)

    print("| rare class |", " | ".join(FUNCTIONS), "| random, expected |")
    print("| --- |" + " ---: |" * (len(FUNCTIONS) + 1))
    table = []
    for rare, name in enumerate(fashion.CLASSES):
        common = np.flatnonzero(labels != rare)
        n_rare = round(len(common) * RARE_SHARE / (1 - RARE_SHARE))
        pool = np.union1d(common, np.flatnonzero(labels == rare)[:n_rare])
        is_rare = labels[pool] == rare
        query = test_images[test_labels == rare][: args.queries]
        found = [
            is_rare[ds.select(build(images[pool], query), args.budget).indices].sum()
            for build in FUNCTIONS.values()
        ]
        table.append([*found, args.budget * is_rare.mean()])
        print(f"| {name} |", " | ".join(f"{count:.0f}" for count in table[-1]), "|")
    print("| mean |", " | ".join(f"{count:.1f}" for count in np.mean(table, axis=0)), "|")


if __name__ == "__main__":
    main()
