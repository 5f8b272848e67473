"""Three studies after the Submodlib paper (Kaushal, Ramakrishnan and Iyer), on points of our own.

Draws representation against diversity, FacilityLocationQuery across eta, and graph cut as plain
retrieval. Picks are numbered in the order that greedy made them.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import dsubmod as ds

CENTRES = np.array([[2, 2], [8, 2.5], [3, 7.5], [8.5, 8]])
OUTLIERS = np.array([[-3, 10.5], [13.5, -1.5], [13, 12]])
QUERIES = np.array([[2.4, 2.0], [12.5, 7.5]])  # amid one cluster, and beside another
PER_CLUSTER = 26
BUDGET = 8
METRIC = {"metric": "euclidean", "gamma": 0.4}


def make_points():
    # Each cluster is a jittered spiral, which keeps its points far enough apart to be numbered.
    rng, turn = np.random.default_rng(0), np.arange(PER_CLUSTER)
    spiral = (
        0.47 * np.sqrt(turn)[:, None] * np.column_stack([np.cos(2.4 * turn), np.sin(2.4 * turn)])
    )
    clusters = [centre + spiral + rng.normal(0, 0.06, spiral.shape) for centre in CENTRES]
    return np.vstack([*clusters, OUTLIERS])


def draw(path, points, selections, queries=None):
    figure = Figure(figsize=(4.6 * len(selections), 4.6), layout="constrained")
    panels = figure.subplots(1, len(selections), squeeze=False)[0]
    for axes, (title, picks) in zip(panels, selections.items(), strict=True):
        axes.scatter(*points.T, s=22, facecolors="none", edgecolors="0.55", label="items")
        axes.scatter(*points[picks].T, s=95, color="#1f5fa8", edgecolors="white", label="picks")
        for rank, point in enumerate(points[picks], 1):
            axes.text(*point, rank, color="white", size=7, ha="center", va="center_baseline")
        if queries is not None:
            axes.scatter(*queries.T, s=140, marker="+", color="#d9730d", zorder=3, label="queries")
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="studies", help="folder for the pictures")
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    points = make_points()

    def study(name, functions, queries=None):
        # With eta=0 nothing is left to gain once each query has a pick.
        stop = "budget" if queries is None else "zero_gain"
        selections = {
            title: f.maximize(BUDGET, stop=stop).indices for title, f in functions.items()
        }
        draw(folder / f"{name}.png", points, selections, queries)
        for title, picks in selections.items():
            # The outliers come last, so they count as one more cluster.
            counts = np.bincount(picks // PER_CLUSTER, minlength=len(CENTRES) + 1)
            print(f"| {title} |", " | ".join(map(str, counts)), "|")

    print("| picks of | lower left | lower right | upper left | upper right | outliers |")
    print("| --- |" + " ---: |" * (len(CENTRES) + 1))
    study(
        "outliers",
        {
            "FacilityLocation": ds.FacilityLocation(points, **METRIC),
            "DisparitySum": ds.DisparitySum(points, metric="euclidean"),
        },
    )
    across_eta = {
        f"FacilityLocationQuery, eta={eta}": ds.FacilityLocationQuery(
            points, query=QUERIES, eta=eta, **METRIC
        )
        for eta in (0, 1, 100)
    }
    study("eta", across_eta, QUERIES)
    study(
        "retrieval", {"GraphCut with query": ds.GraphCut(points, query=QUERIES, **METRIC)}, QUERIES
    )


if __name__ == "__main__":
    main()
