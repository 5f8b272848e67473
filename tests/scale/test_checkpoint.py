"""`select(checkpoint=)`: the same job is resumed, and a different one never is."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.sparse
from workflow_helpers import blobs

import dsubmod
from dsubmod.runtime import count_tasks
from dsubmod.scale.checkpoint import checkpoint_folder, fingerprint
from dsubmod.sources import open_ground_set

USER_CODE = """
import numpy as np
POWER = 0.5
def concave(x, shift=0):
    return np.power(x + shift, POWER)
class Mine:
    scale = 2
    def __init__(self):
        self.tags, self.me = {"a", "b", "c"}, self
    def evaluate(self, items):
        return sum(self.scale * concave(i) for i in items)
"""


def user_fingerprint(code):
    namespace = {"__name__": "notebook"}
    exec(code, namespace)
    return fingerprint(namespace["Mine"]())


class TestFingerprint:
    def test_different_values_differ(self):
        array = np.arange(6)
        values = [
            *(None, 0, 0.0, False, "0", b"0", (), {}, set(), [[0], 1], [0, [1]], {0: 1}, {1: 0}),
            *(array, array.reshape(2, 3), array[::-1], array.view(float), array.astype(str)),
            *(np.array(["a", None]), np.array(["b", None]), np.zeros((0, 2)), np.array(1)),
            *(scipy.sparse.csr_array(np.eye(2)), scipy.sparse.csr_array(np.eye(2)[::-1])),
            *(open_ground_set(blobs(9)), open_ground_set(blobs(9, seed=1)), np.sqrt, np.log1p),
        ]
        assert len(set(map(fingerprint, values))) == len(values)

    def test_layout_and_identity_do_not_matter(self):
        array = blobs(9)
        assert fingerprint(array, array, 3) == fingerprint(
            np.asfortranarray(array), array.copy(), np.int64(3)
        )

    @pytest.mark.parametrize(
        ("old", "new"),
        [("0.5", "0.6"), ("t=0", "t=1"), ("x + s", "x - s"), ("= 2", "= 3"), ("sum", "max")],
    )
    def test_an_edit_to_a_users_code_counts(self, old, new):
        assert user_fingerprint(USER_CODE) == user_fingerprint(USER_CODE + "# a comment")
        assert user_fingerprint(USER_CODE) != user_fingerprint(USER_CODE.replace(old, new))

    def test_the_same_in_another_process(self, monkeypatch):
        script = (
            f"{USER_CODE}\nfrom dsubmod.scale import checkpoint as c\nprint(c.fingerprint(Mine()))"
        )
        digests = set()
        for seed in "12":
            monkeypatch.setenv("PYTHONHASHSEED", seed)
            digests.add(subprocess.check_output([sys.executable, "-c", script]))
        assert len(digests) == 1

    def test_what_cannot_be_compared_is_refused(self):
        with pytest.raises(TypeError, match="cannot tell whether the function's lock"):
            checkpoint_folder("folder", threading.Lock())
        with pytest.raises(TypeError, match="checkpoint must be the path or URL"):
            checkpoint_folder(True)


class TestSelect:
    @staticmethod
    def select(function, checkpoint, budget=20, **options):
        with count_tasks() as tasks:
            picks = dsubmod.select(
                function, budget, strategy="partitioned", checkpoint=checkpoint, **options
            )
        return picks.indices.tolist(), tasks

    def test_a_repeat_computes_nothing(self, tmp_path, client):
        function = dsubmod.FacilityLocation(blobs(3000), metric="euclidean")
        picks, first = self.select(function, tmp_path)
        assert picks == self.select(function, None)[0]
        assert first["computed"] > 0 == first["reused"]
        for same in (function, dsubmod.FacilityLocation(blobs(3000), metric="euclidean")):
            assert self.select(same, tmp_path) == (picks, {"computed": 0, "reused": first.total()})
        assert self.select(function, tmp_path, client=client)[0] == picks

    @pytest.mark.parametrize(
        "change", [{"seed": 1}, {"budget": 21}, {"exclude": [1]}, {"costs": np.full(3000, 2.0)}]
    )
    def test_other_options_are_another_job(self, tmp_path, change):
        self.select(blobs(3000), tmp_path)
        picks, tasks = self.select(blobs(3000), tmp_path, **change)
        assert (picks, tasks["reused"]) == (self.select(blobs(3000), None, **change)[0], 0)

    def test_a_rewritten_kernel_or_query_file_is_another_job(self, tmp_path):
        kernel, query = tmp_path / "kernel.zarr", tmp_path / "query.npy"
        for seed in (0, 1):
            dsubmod.knn_kernel(blobs(1000, seed), 8, out=kernel, overwrite=True)
            np.save(query, blobs(3, seed))
            for function in (
                dsubmod.FacilityLocation(blobs(1000), kernel=kernel),
                dsubmod.FacilityLocationQuery(blobs(1000), query=query),
            ):
                assert self.select(function, tmp_path / "saved")[1]["reused"] == 0

    def test_one_changed_value_is_another_job(self, tmp_path):
        data = blobs(3000)
        function = dsubmod.FacilityLocation(data)
        self.select(function, tmp_path)
        data[1234, 5] += 1
        assert self.select(function, tmp_path)[1]["reused"] == 0

    @pytest.mark.parametrize(
        "build",
        [
            lambda rows, n: dsubmod.FacilityLocation(rows, n_neighbors=n),
            lambda rows, n: dsubmod.Clustered(dsubmod.FacilityLocation(rows), n_clusters=10 * n),
        ],
        ids=["n_neighbors", "n_clusters"],
    )
    def test_what_a_function_works_out_first_is_kept_too(self, tmp_path, build):
        rows = np.random.default_rng(0).normal(size=(26_000, 3))

        def select(rows, n, checkpoint):
            with count_tasks() as tasks:
                picks = dsubmod.select(build(rows, n), 20, strategy="exact", checkpoint=checkpoint)
            return picks.indices.tolist(), tasks

        picks, first = select(rows, 6, tmp_path)
        assert picks == select(rows, 6, None)[0]
        assert first["computed"] > 0 == first["reused"]
        assert select(rows, 6, tmp_path) == (picks, {"computed": 0, "reused": first.total()})
        assert select(rows, 7, tmp_path)[1]["reused"] == 0
        assert select(rows[::-1], 6, tmp_path)[1]["reused"] == 0
