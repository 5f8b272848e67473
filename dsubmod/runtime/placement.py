"""Choosing a place for scratch that is large enough and that the workers can see."""

import errno
import os
import shutil
import tempfile
import uuid
from contextlib import suppress

from dsubmod.runtime.dask_cluster import DaskCluster
from dsubmod.runtime.locations import absolute, is_remote, join, parent, protocol
from dsubmod.runtime.remote import BUCKET_PROTOCOLS
from dsubmod.runtime.resources import available_memory, format_bytes
from dsubmod.runtime.scratch import (
    FolderScratch,
    LocalScratch,
    MemoryScratch,
    Scratch,
    folder_scratch,
)
from dsubmod.runtime.storage import check_place

_SHARE_OF_MEMORY = 0.5  # for the forecast, which is a worst case
_MARKER = "scratch"
# Unasked, nothing is written where data is merely published: web and FTP servers, hubs, archives.
_PLACES_FOR_WORK = ("file", *BUCKET_PROTOCOLS, "hdfs", "sftp", "smb")


def open_scratch(
    location: str | os.PathLike | None,
    n_bytes: int,
    near: str | None,
    keep: bool,
    cluster: DaskCluster | None,
) -> Scratch:
    """Create the scratch that `Runner.scratch` describes."""
    if location is not None:
        if not isinstance(location, str | os.PathLike):
            raise TypeError(
                f"{'checkpoint' if keep else 'scratch'} must be a path or URL, "
                f"not {type(location).__name__}"
            )
        return _create(absolute(location), n_bytes, keep, cluster)
    if cluster is None and n_bytes <= _SHARE_OF_MEMORY * available_memory():
        return MemoryScratch()

    places = [tempfile.gettempdir()]
    if near is not None and protocol(near) in _PLACES_FOR_WORK:
        beside = parent(absolute(near))
        # Today's workers may share our temporary folder while those that join later do not.
        if beside != near:  # else it would lie within a store that fills a bucket
            places.insert(0 if cluster and not cluster.on_this_machine else 1, beside)
    refusals = []
    for place in places:
        try:
            return _create(place, n_bytes, False, cluster)
        except (OSError, ValueError) as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _create(place: str, n_bytes: int, keep: bool, cluster: DaskCluster | None) -> FolderScratch:
    argument = "checkpoint" if keep else "scratch"
    url = place if keep else join(place, f"dsubmod-scratch-{uuid.uuid4().hex[:12]}")
    check_place(place)
    scratch = folder_scratch(url, keep=keep)
    try:
        try:
            scratch.create()
            check_room(scratch, n_bytes)
            scratch.write(_MARKER, {})
        except OSError as error:
            if error.errno == errno.ENOSPC:
                raise
            raise ValueError(
                f"{argument}: cannot write to {place} ({error.strerror or error}); "
                f"set {argument}= to a writable folder or URL"
            ) from None
        if cluster and (blind := cluster.find_unseen([scratch.path(_MARKER)])):
            raise ValueError(
                f"{argument}: worker {blind.worker} cannot see {place}{blind.remark}; "
                f"set {argument}= to a folder or URL that all workers share"
            )
    except BaseException:
        if not keep:
            scratch.remove()
        elif not is_remote(url):
            with suppress(OSError):
                os.rmdir(url)  # unless it holds earlier work
        raise
    return scratch


def check_room(scratch: Scratch, n_bytes: int) -> None:
    """Refuse if `scratch` cannot grow to `n_bytes`. It may hold a part of them already."""
    if isinstance(scratch, MemoryScratch):
        place, free = "memory", available_memory()
    elif isinstance(scratch, LocalScratch):
        place, free = os.path.dirname(scratch.url), shutil.disk_usage(scratch.url).free
    else:
        return
    needed = n_bytes - scratch.held_bytes()
    if free < needed:
        argument = "checkpoint" if scratch.keep else "scratch"
        raise OSError(
            errno.ENOSPC,
            f"{argument}: the job needs {format_bytes(needed)} in {place}, which has "
            f"{format_bytes(free)} free; free some space, or choose another place with {argument}=",
        )
