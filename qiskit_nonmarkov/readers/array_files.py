"""netCDF and HDF5 files, opened through xarray once it is clear that they are safe to unpack."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from math import prod
from typing import Any

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.readers.foreign import check_not_labber
from qiskit_nonmarkov.readers.limits import MAX_UNPACKED_BYTES

_CLASSIC = b"CDF"
_SIGNATURES = re.compile(
    rb"CDF[\x01\x02\x05]|(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n", re.DOTALL
)
_MAX_OBJECTS = 5000
# What a text or any other object takes in memory, at least.
_BYTES_PER_OBJECT = 100
# Times and durations stay the plain numbers that were stored, with their units.
_AS_STORED = {"decode_times": False, "decode_timedelta": False}


def holds_arrays(content: bytes) -> bool:
    """Whether this is the content of a netCDF or HDF5 file."""
    return bool(_SIGNATURES.match(content))


@contextmanager
def opened(
    content: bytes, name: str, variables: Sequence[str] | None
) -> Iterator[tuple[Any, list[str] | None]]:
    """The file's one group with data, or that of the `variables`, and their names within it."""
    xarray = _optional("xarray", name)
    with ExitStack() as stack:
        try:
            if content.startswith(_CLASSIC):
                groups = {
                    "/": xarray.open_dataset(io.BytesIO(content), engine="scipy", **_AS_STORED)
                }
            else:
                _optional("h5netcdf", name)
                _check_hdf5(content, name)
                options = _AS_STORED | {"engine": "h5netcdf", "phony_dims": "sort"}
                groups = xarray.open_groups(io.BytesIO(content), **options)
            for dataset in groups.values():
                stack.enter_context(dataset)
            yield _chosen_group(groups, name, variables)
        except InputError:
            raise
        except Exception as error:
            # A damaged file surfaces as whatever the layers below happen to raise, also late.
            cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
            raise InputError(f"{name} is a damaged or cut netCDF or HDF5 file: {cause}.") from None


def _optional(module: str, name: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{name} is a netCDF or HDF5 file, which needs {module}. Install the extra netcdf: "
            'pip install "qiskit-nonmarkov[netcdf]".'
        ) from None


def _check_hdf5(content: bytes, name: str) -> None:
    """Raise if the file would unpack to too much, or refers to other files."""
    h5py = _optional("h5py", name)
    size = 0
    with h5py.File(io.BytesIO(content), "r") as file:
        check_not_labber(file, name)
        pending = [file]
        for count, item in enumerate(pending):
            if count > _MAX_OBJECTS:
                raise InputError(f"{name} has more than the limit of {_MAX_OBJECTS:,} variables.")
            if isinstance(item, h5py.Group):
                is_foreign = any(
                    isinstance(item.get(k, getlink=True), h5py.ExternalLink) for k in item
                )
                pending += [] if is_foreign else [item[key] for key in item]
            elif isinstance(item, h5py.Dataset):
                is_foreign = bool(item.is_virtual or item.external)
                width = _BYTES_PER_OBJECT if item.dtype.hasobject else item.dtype.itemsize
                size += width * max(item.size or 0, prod(item.chunks or (0,)))
            if is_foreign:
                raise InputError(f"{name} keeps data in other files, which are not followed.")
            if size > MAX_UNPACKED_BYTES:
                limit = MAX_UNPACKED_BYTES // 10**6
                raise InputError(f"{name} unpacks to more than the limit of {limit} MB.")


def _chosen_group(
    groups: dict[str, Any], name: str, variables: Sequence[str] | None
) -> tuple[Any, list[str] | None]:
    filled = {path.strip("/"): dataset for path, dataset in groups.items() if dataset.data_vars}
    paths = {variable.rpartition("/")[0].strip("/") for variable in variables or ()}
    if len(paths) == 1 and paths <= filled.keys():
        filled = {path: filled[path] for path in paths}
    if len(filled) != 1:
        listed = [
            f"{path}/{array_name}"
            for path, dataset in filled.items()
            for array_name in dataset.data_vars
        ]
        if not listed:
            raise InputError(f"{name} holds no data.")
        raise InputError(
            f"{name} has data in several groups: {', '.join(listed[:30])}. Choose the measured "
            "values of one with --variables, by those names."
        )
    (dataset,) = filled.values()
    return dataset, [variable.rpartition("/")[2] for variable in variables] if variables else None
