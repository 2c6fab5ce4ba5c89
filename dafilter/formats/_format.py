"""The interface from a model's files to CF's terms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from dafilter.formats._formula_terms import HEIGHTS, PRESSURES, by_formula

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


class Format:
    """What a model's files mean, beyond their CF attributes. A subclass writes the methods it needs.

    A method gets a `member`: the variables of its files and of the grid file, unpacked, with NaN for
    fill values. A variable is read when it is used. A `field` is one of those, or a derived one. What
    a method returns has some or all of the field's dimensions, and None leaves the matter to CF.

    Attributes:
        derived: the names of fields that can be observed, though they are not stored. Each is a method
            that takes the `member` and returns a DataArray, which should state its `units`.
    """

    derived: Sequence[str] = ()

    def recognises(self, member: Dataset) -> bool:
        """Whether `member` is of this format. It is asked if the case names none."""
        return False

    def position(self, member: Dataset, field: DataArray) -> tuple[DataArray, DataArray] | None:
        """The longitude and the latitude of the cells of a `member`'s `field`, in degrees."""
        return None

    def height(self, member: Dataset, field: DataArray) -> DataArray | None:
        """Of the cells of a `member`'s `field`, in metres above sea level; so negative in the sea.

        By default it is that of CF's `formula_terms`.
        """
        return by_formula(HEIGHTS, member, field)

    def pressure(self, member: Dataset, field: DataArray) -> DataArray | None:
        """Of the air in the cells of a `member`'s `field`, in Pa. By default from `formula_terms`."""
        return by_formula(PRESSURES, member, field)

    def mask(self, member: Dataset, field: DataArray) -> DataArray | None:
        """Nonzero where the model computes a `member`'s `field`. Other cells are left as they are."""
        return None

    def times(self, member: Dataset) -> DataArray | None:
        """The date of each of a `member`'s records."""
        return None

    def record(self, member: Dataset) -> Mapping[str, int]:
        """The record of a `member` from which the model goes on: a dimension → an index along it."""
        return {}

    def piece(self, file: Dataset) -> tuple[int | None, Mapping[str, tuple[int, int]]] | None:
        """Where the `file` of one processor lies in the whole grid.

        Returns:
            The number of files in a member, if it is known; and for each dimension that is cut, the
            index of the file's first cell and the whole length. None for a file that is whole.
        """
        return None

    def remarks(self, member: Dataset, names: Sequence[str]) -> Iterable[str]:
        """Warnings, if the model would ignore an analysis of just these `names` of a `member`."""
        return ()
