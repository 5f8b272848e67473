"""Draw selected Fashion-MNIST images on a map of the rest: the picture in the README."""

import argparse

import fashion
from matplotlib.figure import Figure
from PIL import Image

import dsubmod as ds
from dsubmod.report import Report


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="the PNG file to write")
    parser.add_argument("--items", type=int, default=60_000, help="images to choose from")
    parser.add_argument("--budget", type=int, default=50)
    args = parser.parse_args()
    (images, labels), _ = fashion.load(args.items)
    picks = ds.select(images, args.budget, metric="euclidean")  # The labels only colour the map.
    report = Report(picks, labels=fashion.CLASSES[labels], show=fashion.pictures(args.items))

    figure = Figure(figsize=(10, 3.8), dpi=100, layout="constrained")
    report.plot_map(figure.subplots())
    figure.savefig(args.output)
    # A palette makes the file much smaller.
    picture = Image.open(args.output).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
    picture.save(args.output, optimize=True)


if __name__ == "__main__":
    main()
