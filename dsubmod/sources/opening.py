"""From anything that a user passes as data to a ground set."""

from __future__ import annotations

from typing import Any

from dsubmod.sources.in_place import is_paths, open_array
from dsubmod.stores.ground import GroundSet, is_instance


def open_ground_set(data: Any, name: str = "data", **options: Any) -> GroundSet:
    """Open an array, table, path or URL, checking its shape but not yet its values.

    `name` stands for the data in errors. `options` are the reader options of `ingest`; they
    apply to tables and to files that hold tables, and None means unset.
    """
    options = {key: value for key, value in options.items() if value is not None}
    ground = open_array(data, name)
    if ground is not None:
        if options:
            flag = "--" + next(iter(options)).replace("_", "-")
            raise ValueError(f"{flag} applies to tables, and {name} is an array; leave it out")
        return ground
    if is_paths(data):
        from dsubmod.sources.converted import ConvertedGround

        return ConvertedGround(data, name, options)
    from dsubmod.sources.frames import frame_ground

    ground = frame_ground(data, name, options)
    if is_instance(data, "pandas", "DataFrame"):
        ground.frame_index = data.index
    return ground
