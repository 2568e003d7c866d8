"""Conversions of units: from astropy quantities, and between optical path and phase."""

import math
from typing import Any

from aosim.errors import InputError


def has_unit(given: Any) -> bool:
    """Whether a value is a quantity, or a list that holds one."""
    if isinstance(given, list | tuple):
        return any(map(has_unit, given))
    return getattr(given, "unit", None) is not None


def in_unit(name: str, given: Any, unit: str) -> Any:
    """The value of the argument `name` in `unit`, if it is a quantity or a list of them.

    Anything else is returned as it is. An empty `unit` is that of a pure number.
    """
    if not has_unit(given):
        return given
    if isinstance(given, list | tuple):
        return [in_unit(name, item, unit) for item in given]
    from astropy import units

    try:
        quantity = units.Quantity(given)
        # Photons per second are per second.
        for counter in map(units.Unit, ("ph", "ct", "electron")):
            if unit == "Hz" and (quantity.unit / counter).is_equivalent(unit):
                quantity = quantity / counter
        return quantity.to_value(unit)
    except (TypeError, ValueError):
        wanted = f"one that converts to {unit}" if unit else "none"
        raise InputError(f"{name}: has the unit {str(given.unit)!r}. Give {wanted}.") from None


def number(name: str, given: Any, unit: str) -> float:
    """One value of the argument `name`, in `unit`."""
    return float(in_unit(name, given, unit))


def wavenumber(wavelength: float) -> float:
    """The phase [rad] that one metre of optical path makes at a `wavelength` [m]: 2π / λ."""
    return 2 * math.pi / wavelength


def path_per_radian(wavelength: float) -> float:
    """The optical path [m] that makes one radian of phase at a `wavelength` [m]: λ / 2π."""
    return wavelength / (2 * math.pi)
