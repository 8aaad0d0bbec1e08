"""Arrays from outside: what they say beyond their shape is honoured or refused, and kept ones are copies.

xarray, pandas and pint are recognised by their attributes, so that the optimiser need not import them.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raq_qutip.errors import InputError

# The names of an array's axes. A leading ... stands for any number of axes, which keep their order.
Axes = tuple[str | EllipsisType, ...]

_DEEPEST_LIST = 16
_BY_POSITION = "or pass its .values to have it read by position"


class _Axis(NamedTuple):
    name: str | None
    labels: list[Any] | None


def is_quantity(value: object) -> bool:
    return hasattr(type(value), "magnitude") and hasattr(type(value), "units")


def is_labelled(value: object) -> bool:
    """Whether this is a DataArray, Series or DataFrame."""
    return hasattr(value, "ndim") and (hasattr(type(value), "dims") or hasattr(type(value), "iloc"))


def bare(value: Any) -> Any:
    """The array or quantity inside a labelled array."""
    return value.data if hasattr(type(value), "dims") and is_quantity(value.data) else np.asarray(value)


def _axes_of(value: Any) -> list[_Axis]:
    if hasattr(type(value), "dims"):
        coords = getattr(value, "coords", {})
        return [
            _Axis(
                None if re.fullmatch(r"dim_\d+", str(dim)) else str(dim),  # xarray's names for no name
                coords[dim].values.tolist() if dim in coords else None,
            )
            for dim in value.dims
        ]
    axes = [_Axis(None if index.name is None else str(index.name), index.tolist()) for index in value.axes]
    # pandas numbers the rows even if nobody has labelled them.
    return [
        _Axis(None, None) if axis == (None, list(range(len(axis.labels or ())))) else axis for axis in axes
    ]


def axis_names(value: Any) -> list[str | None]:
    return [axis.name for axis in _axes_of(value)] if is_labelled(value) else []


def labelled_axes(value: Any, layout: tuple[str, ...]) -> set[str]:
    """The axes of `layout` along which `value` has coordinates or an index."""
    axes = _axes_of(value) if is_labelled(value) else []
    names = layout if len(axes) == len(layout) else [""] * len(axes)
    return {axis.name or name for axis, name in zip(axes, names, strict=True) if axis.labels is not None}


def refuse_masked(value: object, name: str) -> None:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name}: it has masked entries, which have no value. Fill them, or leave them out.")


class Trials:
    """Pairs the trials of several arrays by their labels. The channels set the order."""

    def __init__(self, channels: Any) -> None:
        axes = _axes_of(channels) if is_labelled(channels) else []
        named = [axis for axis in axes if axis.name == "trial"] or [a for a in axes[:1] if a.name is None]
        self.labels, self._source = named[0].labels if named else None, "channels"

    def numbers(self, count: int) -> list[int] | None:
        """The labels that results of the first `count` trials keep: whole numbers, other than 0, 1, 2, ..."""
        labels = (self.labels or [])[:count]
        usable = len(labels) == count and all(_is_whole(label) for label in labels)
        return labels if usable and labels != list(range(count)) else None

    def order(self, labels: list[Any], name: str) -> list[int] | None:
        """Where an array with these labels has each trial; None if it has them in order."""
        if self.labels is None:
            if not all(_is_whole(label) for label in labels) or labels != sorted(labels):
                raise InputError(
                    f"{name}: its trials are labelled {_brief(labels)}, but the channels have no labels to "
                    f"pair them with. Label the channels too, sort it by trial, {_BY_POSITION}."
                )
            self.labels, self._source = labels, name
        if labels == self.labels:
            return None
        places = {label: place for place, label in enumerate(labels)}
        if len(places) < len(labels) or places.keys() != set(self.labels):
            raise InputError(
                f"{name}: it has the trials {_brief(labels)}, but {self._source} has {_brief(self.labels)}. "
                f"Select the same trials of both, {_BY_POSITION}."
            )
        return [places[label] for label in self.labels]


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _brief(labels: list[Any]) -> str:
    return "[" + ", ".join(f"{label!r:.30}" for label in labels[:6]) + (", ...]" if len(labels) > 6 else "]")


def _spelt(names: Iterable[object]) -> str:
    return "(" + ", ".join("..." if name is ... else str(name or "unnamed") for name in names) + ")"


def _places(names: list[str | None], shape: tuple[int, ...], layout: Axes) -> list[int] | None:
    """Which of the axes `names` stands at each place of `layout`, or None if they do not fit it."""
    everything, wanted = list(range(len(names))), [axis for axis in layout if axis is not ...]
    if not any(names) or len(set(wanted)) < len(wanted):  # no names can tell a matrix's rows from its columns
        return (
            everything if len(names) == len(wanted) or (... in layout and len(names) > len(wanted)) else None
        )
    if ... in layout:
        if set(wanted) <= set(names):
            return [place for place in everything if names[place] not in wanted] + [*map(names.index, wanted)]
        return everything if not any(names[-len(wanted) :]) and not set(wanted) & set(names) else None
    # A further axis of length 1, such as the only scheme of a study, leaves no doubt.
    kept = [place for place in everything if names[place] in (None, *wanted) or shape[place] != 1]
    left = [names[place] for place in kept]
    if len(left) == len(wanted) and set(left) == set(wanted):
        return [names.index(axis) for axis in wanted]
    in_place = len(left) == len(wanted) and all(a in (None, b) for a, b in zip(left, wanted, strict=True))
    return kept if in_place else None


def _order(labels: list[Any], axis: str, name: str, trials: Trials | None) -> list[int] | None:
    if axis == "trial":
        return trials.order(labels, name) if trials else None
    numbers = list(range(len(labels)))
    if any(isinstance(label, bool) for label in labels) or set(labels) != set(numbers):
        if axis == "stream":  # any choice of streams is a precoder, and no rate depends on their order
            return None
        raise InputError(
            f"{name}: its labels along {axis!r} are {_brief(labels)}, but only the numbers from 0 to "
            f"{len(labels) - 1}, in any order, say which {axis} is which. Renumber them, {_BY_POSITION}."
        )
    return None if labels == numbers else np.argsort(labels).tolist()


def _arranged(value: Any, name: str, layouts: tuple[Axes, ...], trials: Trials | None) -> Any:
    axes, data = _axes_of(value), bare(value)
    names = [axis.name for axis in axes]
    # Longer layouts first, or a named axis of length 1 would be dropped with its label unread.
    for layout in sorted(layouts, key=len, reverse=True):
        if (places := _places(names, data.shape, layout)) is not None:
            break
    else:
        if not any(names):
            return data  # of a wrong shape, which the caller names
        raise InputError(
            f"{name}: it has the dimensions {_spelt(names)}, but must have "
            f"{' or '.join(map(_spelt, layouts))}, in any order. Select or rename them, {_BY_POSITION}."
        )
    dropped = [place for place in range(len(axes)) if place not in places]
    data = data.transpose(dropped + places).reshape([data.shape[place] for place in places])
    for back, (axis, place) in enumerate(zip(layout[::-1], places[::-1], strict=False)):
        if axis is not ... and (labels := axes[place].labels) is not None:
            order = _order(labels, axis, name, trials)
            data = data if order is None else data[(..., order, *[slice(None)] * back)]
    return data


def by_labels(
    value: Any,
    name: str,
    *layouts: Axes,
    trials: Trials | None = None,
    with_unit: Callable[[Any, str], Any] = lambda data, unit: data,
) -> Any:
    """`value` without labels, with its axes as in one of `layouts`, and band 0, user 0 and so on first.

    Named dimensions are transposed, and coordinates or a pandas index put in order. What cannot be placed
    is refused, as are masked entries. A quantity stays one, and a value without labels is returned as it is.
    `with_unit` gets the numbers of an array that has a ``units`` attribute, as the variables of results do.

    >>> import pandas as pd
    >>> by_labels(pd.Series([0.5, 2.0], index=[1, 0]), "gain", ("band",))
    array([2. , 0.5])
    """

    def read(value: Any, layouts: tuple[Axes, ...], depth: int) -> Any:
        refuse_masked(value, name)
        if is_quantity(value):
            inner = read(value.magnitude, layouts, depth)
            return value if inner is value.magnitude else type(value)(inner, value.units)
        if is_labelled(value):
            data, unit = _arranged(value, name, layouts or ((...,),), trials), value.attrs.get("units")
            return data if unit in (None, "", "1") or is_quantity(data) else with_unit(data, str(unit))
        if not isinstance(value, list | tuple):
            return value
        if depth > _DEEPEST_LIST:
            raise InputError(f"{name}: its lists are nested too deeply.")
        rows = tuple(axes if ... in axes else axes[1:] for axes in layouts if axes)
        return [read(item, rows, depth + 1) for item in value]

    return read(value, layouts, 0)


def _entries(value: Any) -> Iterable[Any]:
    """What nested lists hold."""
    if isinstance(value, list):
        for item in value:
            yield from _entries(item)
    else:
        yield value


def only_in(unit: str | None, name: str) -> Callable[[Any, str], Any]:
    """A ``with_unit`` that refuses any other unit; with None, it refuses none."""

    def checked(data: Any, stated: str) -> Any:
        if unit not in (None, stated):
            raise InputError(f"{name}: its units attribute is {stated!r:.40}; convert it to {unit!r}.")
        return data

    return checked


def plain_array(
    value: Any,
    name: str,
    *layouts: Axes,
    dtype: type = float,
    unit: str | None = None,
    trials: Trials | None = None,
    booleans: bool = False,
    finite: bool = True,
) -> NDArray[Any]:
    """`by_labels`, as a contiguous, writeable array of numbers, which may be the caller's own.

    A quantity is refused, not stripped, and so is a ``units`` attribute other than `unit`.
    """
    value = by_labels(value, name, *layouts, trials=trials, with_unit=only_in(unit, name))
    for entry in _entries(value):
        if is_quantity(entry):
            raise InputError(f"{name}: expected plain SI numbers, but got a quantity in {entry.units}.")
        if not booleans and (isinstance(entry, bool) or getattr(entry, "dtype", None) == np.dtype(bool)):
            raise InputError(f"{name}: expected numbers, but got booleans (True or False).")
    try:
        array: NDArray[Any] = np.asarray(value).astype(dtype, order="C", casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: expected an array of {dtype.__name__} numbers ({error}).") from None
    if finite and not np.isfinite(array).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise InputError(f"{name}: expected finite numbers, but got {array[index]} at index {index}.")
    # To numba a read-only array is another type, for which every kernel would be compiled again.
    return array if array.flags.writeable else array.copy()


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A copy that nobody can write to: on top of bytes, not even after ``setflags``."""
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def chosen(value: Any, count: int, name: str, axis: str) -> list[int]:
    """Some of `count` bands or users, given by their numbers or by a mask with a boolean for each.

    >>> chosen([False, True], 2, "bands", "band"), chosen([1], 2, "bands", "band")
    ([1], [1])
    """
    refuse_masked(value, name)
    given = value
    if is_labelled(value):
        is_mask = all(isinstance(item, bool | np.bool_) for item in bare(value).flat)
        value = by_labels(value, name, (axis,)) if is_mask else bare(value)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    items: list[Any] = (
        list(value) if isinstance(value, Iterable) and not isinstance(value, Mapping) else [None]
    )
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != count or isinstance(value, set | frozenset):
            raise InputError(
                f"{name}: a mask needs a list with True or False for each of the {count} {axis}s, "
                f"but got {value!r:.80}."
            )
        return [number for number, wanted in enumerate(items) if wanted]
    if not all(_is_whole(item) and 0 <= item < count for item in items) or len(set(items)) < len(items):
        raise InputError(
            f"{name} must be distinct whole numbers from 0 to {count - 1}, or True or False for each "
            f"{axis}, but are {given!r:.80}."
        )
    return [int(item) for item in items]
