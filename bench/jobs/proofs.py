"""The exact passes after a selection: its proof, and its weights."""

import numpy as np

import dsubmod
from bench.jobs import Record
from bench.jobs.ours import import_everything


def select_well(record: Record, data: str, budget: int) -> None:
    with record.timed():
        record.save(picks=dsubmod.select(data, budget, effort="high").indices)


def certify(record: Record, data: str, picks: str) -> None:
    import_everything()
    rows = np.load(data)
    with record.timed():
        proof = dsubmod.certify(rows, dsubmod.RowNumbers(np.load(picks)))
    record.facts["share"] = proof.share


def weights(record: Record, data: str, picks: str) -> None:
    import_everything()
    indices, function = np.load(picks), dsubmod.FacilityLocation(np.load(data))
    selection = dsubmod.Selection(indices, np.zeros(len(indices)), 0, function=function)
    with record.timed():
        found = selection.weights()
    record.save(weights=found)
