"""The saved-file format: one NetCDF file of numbers and JSON. Reading runs no code from it.

From version 2 on, a file names each dataclass and field, so those names are part of the format: a
new field needs a default, a renamed class a line in ``SAVED_NAMES``, and any other change a
migration. docs/files.md describes it.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from bayesmi._version import __version__
from bayesmi.errors import BayesmiError
from bayesmi.files.frame_json import Json, decode_cell, decode_frame, encode_cell, encode_frame
from bayesmi.files.writing import PathLike, atomic
from bayesmi.machine import require_memory

FORMAT_VERSION = 3
# An array up to this size stays in the header, where it takes less room than on its own.
SMALL = 200
# The classes that files know by another name than the code does.
SAVED_NAMES = {"StudyDesign": "Study", "Recast": "Recorded", "HazardModel": "Hazard"}


class Archive(NamedTuple):
    version: int
    header: dict[str, Json]
    arrays: dict[str, np.ndarray]


def write_archive(
    path: PathLike,
    header: Json,
    arrays: Mapping[str, np.ndarray],
    overwrite: bool,
    packed: bool = True,
) -> None:
    text = json.dumps(header, default=lambda number: number.item(), allow_nan=False)
    arrays = {**arrays, "header": np.frombuffer(text.encode(), np.uint8)}
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(array))], array)
        for name, array in arrays.items()
    }
    attributes = {"format": "bayesmi", "format_version": FORMAT_VERSION, "written_by": __version__}
    # The checksum turns a damaged byte into an error, not a wrong number.
    filters = {"fletcher32": True} | ({"zlib": True, "complevel": 1} if packed else {})
    encoding = {name: filters for name, array in arrays.items() if np.size(array)}
    with atomic(path, overwrite) as temporary:
        xr.Dataset(variables, attrs=attributes).to_netcdf(
            temporary, engine="h5netcdf", encoding=encoding
        )


def read_archive(path: PathLike) -> Archive:
    file = Path(path).expanduser()
    if not file.is_file():
        raise BayesmiError(f"There is no file {path}.")
    try:
        _refuse_links(file)
        with xr.open_dataset(file, engine="h5netcdf", decode_cf=False, phony_dims="sort") as found:
            if found.attrs.get("format") != "bayesmi":
                raise BayesmiError(f"{path} is a NetCDF file, but bayesmi did not write it.")
            if (version := int(found.attrs["format_version"])) > FORMAT_VERSION:
                raise BayesmiError(
                    f"{path} has format version {version}, which is newer than this bayesmi can "
                    f"read ({FORMAT_VERSION}). Upgrade bayesmi."
                )
            require_memory({"Open it on a larger machine.": found.nbytes})
            arrays = {str(name): variable.to_numpy() for name, variable in found.items()}
        return Archive(version, json.loads(arrays.pop("header").tobytes()), arrays)
    except BayesmiError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise BayesmiError(
            f"{path} is truncated, damaged, or not a file that bayesmi saved. To open a data "
            "file, use bayesmi.read."
        ) from error


def _refuse_links(file: Path) -> None:
    """HDF5 lets an array stand for the content of another file, which ours never do."""
    with h5py.File(file) as root:
        dict(root.attrs)  # h5netcdf does not clean up after damage here.
        for name in root:
            if not isinstance(root.get(name, getlink=True), h5py.HardLink):
                raise OSError(name)
            if isinstance(own := root[name], h5py.Dataset) and (own.external or own.is_virtual):
                raise OSError(name)


def _saved_name(cls: type) -> str:
    return SAVED_NAMES.get(cls.__name__, cls.__name__)


def save_record(
    path: PathLike, kind: str, record: object, overwrite: bool, packed: bool = True
) -> None:
    arrays: dict[str, np.ndarray] = {}

    def encode(value: object) -> Json:
        if dataclasses.is_dataclass(value):
            fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
            return {"class": _saved_name(type(value)), "fields": fields}
        if isinstance(value, pd.DataFrame):
            return {"frame": encode_frame(value)}
        if isinstance(value, np.ndarray):
            return encode_array(value)
        if isinstance(value, Mapping):
            return {"dict": {key: encode(item) for key, item in value.items()}}
        if isinstance(value, tuple):
            return {"tuple": [encode(item) for item in value]}
        return encode_cell(value)

    def encode_array(array: np.ndarray) -> Json:
        about = {"dtype": array.dtype.name, "shape": array.shape}
        if array.size <= SMALL:
            # JSON has no NaN or infinity, and NumPy reads them from their names.
            values = [x if math.isfinite(x) else str(x) for x in array.ravel().tolist()]
            return {"values": values, **about}
        name = f"array{len(arrays)}"
        arrays[name] = array.astype(np.int8) if array.dtype == bool else array
        return {"array": name, **about}

    header = {"kind": kind, "record": encode(record)}
    write_archive(path, header, arrays, overwrite, packed)


def read_record(
    archive: Archive,
    classes: Iterable[type],
    migrations: Mapping[str, Callable[[dict[str, object]], dict[str, object]]],
    further: Callable[[], Iterable[type]] = tuple,
) -> object:
    """The saved record, which may hold only the listed dataclasses.

    Any ``further`` ones are imported only if it holds another. A migration gives the fields that a
    class has now, from those in the file.
    """
    known = {_saved_name(cls): cls for cls in classes}

    def decode(found: Json) -> object:
        if not isinstance(found, dict):
            return decode_cell(found)
        if "class" in found:
            if found["class"] not in known:
                known.update({_saved_name(cls): cls for cls in further()})
            if found["class"] not in known:
                raise BayesmiError(f"It has a part, {found['class']!r}, that this bayesmi lacks.")
            fields = {name: decode(item) for name, item in found["fields"].items()}
            migrate = migrations.get(found["class"], dict)
            return known[found["class"]](**migrate(fields))
        if "frame" in found:
            return decode_frame(found["frame"])
        if "dict" in found:
            return {key: decode(item) for key, item in found["dict"].items()}
        if "tuple" in found:
            return tuple(decode(item) for item in found["tuple"])
        values = found["values"] if "values" in found else archive.arrays[found["array"]]
        if np.dtype(found["dtype"]).kind not in "biuf":
            raise BayesmiError(f"It has an array of {found['dtype']!r:.40}, and not of numbers.")
        return np.asarray(values, found["dtype"]).reshape(found["shape"])

    return decode(archive.header["record"])
