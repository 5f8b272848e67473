"""Count a job's traffic at the S3 server of the separate hosts: `python tests/s3_traffic.py DATA`.

It needs root. The figures in docs/clusters.md come from here.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from hosts import BUCKET, SCHEDULER, separate_hosts

DATA = f"{BUCKET}/data.zarr"
UPLOAD = f"""
import sys, numpy, zarr
rows = numpy.load(sys.argv[1], mmap_mode="r")
chunks = ((8 << 20) // rows[0].nbytes, rows.shape[1])
zarr.create_array("{DATA}", data=rows, chunks=chunks, compressors=None)
"""
JOB = f"""
import sys, distributed, dsubmod as ds
with distributed.Client("{SCHEDULER}") as client:
    client.wait_for_workers(2)
    eval(sys.argv[1], {{"ds": ds, "data": "{DATA}", "bucket": "{BUCKET}"}})
"""
CALLS = [
    "ds.select(data, '1%', scratch=bucket)",
    "ds.select(data, '1%', checkpoint=bucket)",
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a .npy file")
    parser.add_argument("calls", nargs="*", default=CALLS)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, separate_hosts(Path(folder)) as hosts:
        hosts.copy(options.data, "driver")
        hosts.run("driver", sys.executable, "-c", UPLOAD, options.data.name)
        hosts.s3(do="count")
        for call in options.calls:
            hosts.run("driver", sys.executable, "-c", JOB, call)
            requests = hosts.s3(do="count")
            sent, received = (sum(r[key] for r in requests) / 1e6 for key in ("sent", "received"))
            operations = dict(Counter(request["operation"] for request in requests))
            print(
                f"{call}\n  {operations}, {sent:,.0f} MB read, {received:,.0f} MB written",
                flush=True,
            )


if __name__ == "__main__":
    main()
