"""How long a netCDF file must be, and where a classic one keeps a variable, by its own header.

The netCDF library does not tell where a variable's data lie, so the header is read here. Its layout
is in the NetCDF Classic Format Specification, and in that of HDF5's superblock.
"""

import math
import os
from typing import IO, NamedTuple

_HDF5 = b"\x89HDF\r\n\x1a\n"
_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_BYTES_OF_TYPE = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def declared_length(file: IO[bytes]) -> int:
    """In bytes, or 0 for a file of another format.

    Raises:
        EOFError: if the file ends inside its header.
        LookupError: if the header names a type or a dimension that does not exist.
    """
    start = file.read(len(_HDF5))
    if start == _HDF5:
        return _length_of_hdf5(file)
    if start[:4] in _CLASSIC:
        file.seek(4)
        return _ClassicHeader(file, version=start[3]).length()
    return 0


def classic_place(file: IO[bytes], name: str) -> tuple[int, int | None] | None:
    """The byte at which a variable starts, and those from one record to the next if it has records.

    None if the file is of another format, or lacks the variable.
    """
    start = file.read(4)
    if start not in _CLASSIC:
        return None
    header = _ClassicHeader(file, version=start[3])
    for variable in header.variables:
        if variable.name == name.encode():
            return variable.start, header.record_size if variable.has_records else None
    return None


def _read(file: IO[bytes], count: int) -> bytes:
    content = file.read(count)
    if len(content) < count:
        raise EOFError
    return content


def _length_of_hdf5(file: IO[bytes]) -> int:
    """The end of the file is the third address in the superblock."""
    fields = _read(file, 8)
    version = fields[0]
    address_bytes = fields[5] if version < 2 else fields[1]
    first_address = {0: 24, 1: 28}.get(version, 12)
    file.seek(first_address + 2 * address_bytes)
    return int.from_bytes(_read(file, address_bytes), "little")


def _padded(count: int) -> int:
    return count + -count % 4


class _Variable(NamedTuple):
    name: bytes
    start: int
    size: int  # in bytes; of one record, if it has records
    has_records: bool


class _ClassicHeader:
    """CDF-1, CDF-2 and CDF-5 differ only in the widths of their counts and offsets."""

    def __init__(self, file: IO[bytes], version: int) -> None:
        self._file = file
        self._file_length = os.fstat(file.fileno()).st_size
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8
        self._records = self._count()
        dimensions = [self._dimension() for _ in self._list()]
        self._skip_attributes()
        self.variables = [self._variable(dimensions) for _ in self._list()]
        in_records = [variable for variable in self.variables if variable.has_records]
        self.record_size = sum(_padded(variable.size) for variable in in_records)
        if len(in_records) == 1:  # the records of a lone variable are not padded
            self.record_size = in_records[0].size
        self._end = file.tell()

    def length(self) -> int:
        ends = [self._end]
        for variable in self.variables:
            if not variable.has_records:
                ends.append(variable.start + variable.size)
            elif self._records:
                ends.append(variable.start + (self._records - 1) * self.record_size + variable.size)
        return max(ends)

    def _integer(self, width: int) -> int:
        return int.from_bytes(_read(self._file, width), "big")

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _entries(self) -> range:
        count = self._count()
        if count > self._file_length:
            raise EOFError
        return range(count)

    def _list(self) -> range:
        self._skip(4)  # the tag that says what is listed
        return self._entries()

    def _skip(self, count: int) -> None:
        if count > self._file_length:
            raise EOFError
        self._file.seek(_padded(count), os.SEEK_CUR)

    def _skip_name(self) -> None:
        self._skip(self._count())

    def _dimension(self) -> int:
        self._skip_name()
        return self._count()

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip_name()
            item_size = _BYTES_OF_TYPE[self._integer(4)]
            self._skip(item_size * self._count())

    def _variable(self, dimensions: list[int]) -> _Variable:
        length = len(self._entries())
        name = _read(self._file, _padded(length))[:length]
        shape = [dimensions[self._count()] for _ in self._entries()]
        self._skip_attributes()
        item_size = _BYTES_OF_TYPE[self._integer(4)]
        self._count()  # the size is stored too, but overflows for a large variable
        start = self._integer(self._offset_bytes)
        has_records = shape[:1] == [0]  # the record dimension is stored with length 0
        fixed = shape[1:] if has_records else shape
        return _Variable(name, start, item_size * math.prod(fixed), has_records)
