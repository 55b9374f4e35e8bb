"""The saved-file format: one NetCDF file of numbers and JSON. docs/files.md describes it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from bayesmi._version import __version__
from bayesmi.errors import BayesmiError
from bayesmi.files.writing import PathLike, atomic

FORMAT_VERSION = 3

Json: TypeAlias = Any
"""What ``json`` reads and writes. Only the code that reads a file can know its form."""


class Archive(NamedTuple):
    version: int
    header: dict[str, Json]
    arrays: dict[str, np.ndarray]


def write_archive(
    path: PathLike, header: Json, arrays: Mapping[str, np.ndarray], overwrite: bool
) -> None:
    text = json.dumps(header, default=lambda number: number.item())
    arrays = {**arrays, "header": np.frombuffer(text.encode(), np.uint8)}
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(array))], array)
        for name, array in arrays.items()
    }
    attributes = {"format": "bayesmi", "format_version": FORMAT_VERSION, "written_by": __version__}
    # The checksum turns a damaged byte into an error, not a wrong number.
    packed = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {name: packed for name, array in arrays.items() if np.size(array)}
    with atomic(path, overwrite) as temporary:
        xr.Dataset(variables, attrs=attributes).to_netcdf(
            temporary, engine="h5netcdf", encoding=encoding
        )


def read_archive(path: PathLike) -> Archive:
    file = Path(path).expanduser()
    if not file.is_file():
        raise BayesmiError(f"There is no file {path}.")
    try:
        with xr.open_dataset(file, engine="h5netcdf", decode_cf=False, phony_dims="sort") as found:
            if found.attrs.get("format") != "bayesmi":
                raise BayesmiError(f"{path} is a NetCDF file, but bayesmi did not write it.")
            if (version := int(found.attrs["format_version"])) > FORMAT_VERSION:
                raise BayesmiError(
                    f"{path} has format version {version}, which is newer than this bayesmi can "
                    f"read ({FORMAT_VERSION}). Upgrade bayesmi."
                )
            arrays = {str(name): variable.to_numpy() for name, variable in found.items()}
        return Archive(version, json.loads(arrays.pop("header").tobytes()), arrays)
    except BayesmiError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise BayesmiError(
            f"{path} is truncated, damaged, or not a file that bayesmi saved. To open a data "
            "file, use bayesmi.read."
        ) from error
