"""Takes astropy quantities as arguments, without importing astropy for plain numbers."""

from typing import Any

from aosim.errors import InputError


def in_unit(name: str, given: Any, unit: str) -> Any:
    """The value of the argument `name` in `unit`, if it is a quantity or a list of them.

    Anything else is returned as it is. An empty `unit` is that of a pure number.
    """
    if isinstance(given, list | tuple) and any(hasattr(x, "unit") for x in given):
        return [in_unit(name, item, unit) for item in given]
    if getattr(given, "unit", None) is None:
        return given
    from astropy import units

    try:
        return units.Quantity(given).to_value(unit)
    except (TypeError, ValueError):
        wanted = f"one that converts to {unit}" if unit else "none"
        raise InputError(f"{name}: has the unit {str(given.unit)!r}. Give {wanted}.") from None


def number(name: str, given: Any, unit: str) -> float:
    """One value of the argument `name`, in `unit`."""
    return float(in_unit(name, given, unit))
