"""Train a classifier on selected Fashion-MNIST images, and on as many drawn at random."""

import argparse

import fashion
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

import dsubmod as ds

N_RANDOM_SUBSETS = 5


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=60_000, help="images to choose from")
    parser.add_argument("--budgets", type=int, nargs="+", default=[100, 300, 1_000, 3_000])
    parser.add_argument("--report", help="write an HTML report on the last selection here")
    args = parser.parse_args()
    (images, labels), test = fashion.load(args.items)
    function = ds.FacilityLocation(images, metric="euclidean")
    classifiers = {
        "logistic regression": LogisticRegression(C=0.1, max_iter=1_000),
        "nearest neighbour": KNeighborsClassifier(1),
    }

    def accuracy(classifier, subset):
        return 100 * classifier.fit(images[subset], labels[subset]).score(*test)

    print("| budget | classifier | selected | random |\n| ---: | --- | ---: | ---: |")
    rng = np.random.default_rng(0)
    for budget in args.budgets:
        picks = ds.select(function, budget)  # The labels play no part in this.
        subsets = [rng.choice(len(images), budget, replace=False) for _ in range(N_RANDOM_SUBSETS)]
        for name, classifier in classifiers.items():
            selected = accuracy(classifier, picks.indices)
            random = [accuracy(classifier, subset) for subset in subsets]
            print(
                f"| {budget:,} | {name} | {selected:.1f}% "
                f"| {np.mean(random):.1f}% ± {np.std(random, ddof=1):.1f} |"
            )
    if args.report:
        from dsubmod.report import write_report

        write_report(picks, args.report, labels=fashion.CLASSES[labels])


if __name__ == "__main__":
    main()
