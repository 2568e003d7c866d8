"""Maps and spectra as FITS files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosim.results.types import FORMAT

_IMAGINARY = "_IMAG"  # FITS images cannot be complex


class Extension(NamedTuple):
    """An HDU, the attribute that fills it, and whether its last two axes are the image's."""

    name: str
    attribute: str
    unit: str = ""
    is_image: bool = True


def write_arrays(
    path: Path, source: Any, extensions: tuple[Extension, ...], sampling: float | None = None
) -> None:
    """Write attributes of `source`. With a `sampling` [pixels per λ/D], images get a WCS."""
    from astropy.io import fits  # slow to import, and not needed until a run has ended

    primary = fits.PrimaryHDU()
    primary.header["FORMAT"] = FORMAT, "version of aosim's file format"
    primary.header["BUNIT"] = ""
    units = [primary]
    for name, attribute, unit, is_image in extensions:
        data = getattr(source, attribute)
        if data is None:
            continue
        if np.iscomplexobj(data):
            units.append(fits.ImageHDU(np.array(data.imag), name=name + _IMAGINARY))
            units[-1].header["BUNIT"] = unit
            data = np.array(data.real)
        image = fits.ImageHDU(data, name=name)
        image.header["BUNIT"] = unit  # empty for a pure number, as FITS has it
        if is_image and sampling is not None:
            image.header.update(_coordinates(data.shape[-1], sampling))
        units.append(image)
    fits.HDUList(units).writeto(path, overwrite=True)  # a resumed run may have written it


def _coordinates(side: int, sampling: float) -> Mapping[str, Any]:
    cards: dict[str, Any] = {"WCSNAME": "lambda/D"}  # FITS has no such unit, so CUNIT stays out
    for axis, name in enumerate("XY", start=1):
        cards[f"CTYPE{axis}"] = name, "offset from the star in lambda/D"
        cards[f"CRPIX{axis}"] = (side + 1) / 2
        cards[f"CRVAL{axis}"] = 0.0
        cards[f"CDELT{axis}"] = 1 / sampling
    return cards


def read_arrays(path: Path, extensions: tuple[Extension, ...]) -> dict[str, Any]:
    """The arrays of `write_arrays` by attribute, in this machine's byte order."""
    from astropy.io import fits

    with fits.open(path, memmap=False) as units:
        arrays = {
            extension.attribute: units[extension.name].data
            for extension in extensions
            if extension.name in units
        }
        for name, attribute, *_ in extensions:
            if name + _IMAGINARY in units:
                arrays[attribute] = arrays[attribute] + 1j * units[name + _IMAGINARY].data
    return {name: np.asarray(data, data.dtype.newbyteorder("=")) for name, data in arrays.items()}
