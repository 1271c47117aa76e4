"""Open netCDF and HDF5 files through xarray, after checking that they are safe to unpack."""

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
# HDF5's signature may come after a user block, here of up to 2048 bytes.
_SIGNATURES = re.compile(
    rb"CDF[\x01\x02\x05]|(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n", re.DOTALL
)
_MAX_OBJECTS = 5000
# A lower estimate of the memory that one string or other Python object takes.
_BYTES_PER_OBJECT = 100
# Times and durations stay the plain numbers that were stored, with their units.
_AS_STORED = {"decode_times": False, "decode_timedelta": False}


def holds_arrays(content: bytes) -> bool:
    """Return whether a file's bytes have the signature of netCDF or HDF5."""
    return bool(_SIGNATURES.match(content))


@contextmanager
def opened(
    content: bytes, name: str, variables: Sequence[str] | None
) -> Iterator[tuple[Any, list[str] | None]]:
    """Open a netCDF or HDF5 file for the duration of the block.

    Args:
        content: The file's bytes.
        name: The file's name, for messages.
        variables: The arrays that the user chose, such as "run2/signal", or None.

    Yields:
        The `xarray.Dataset` of the group to read, and the chosen names without their group.

    Raises:
        InputError: If a library is missing, the file is refused, or the group is unclear. Arrays
            are read lazily, so any other exception in the block is reported as a damaged file.
    """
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
    """Import a module of the extra netcdf, or raise an `InputError` that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{name} is a netCDF or HDF5 file, which needs {module}. Install the extra netcdf: "
            'pip install "qiskit-nonmarkov[netcdf]".'
        ) from None


def _check_hdf5(content: bytes, name: str) -> None:
    """Raise `InputError` if the file is a Labber log, unpacks to too much, or links to other files.

    The size is added up from the arrays' shapes, so no data are unpacked.
    """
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
    """Return the group that holds `variables`, or else the only group with data.

    Returns:
        The group's dataset, and the names of `variables` within the group.
    """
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
