"""The file in which a designed controller is kept, to be used in another scenario."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aosim.control.design import Design
from aosim.errors import InputError
from aosim.readers.mask_files import require_small

FORMAT = 1


class SavedController(NamedTuple):
    """A design, and the keys that it was made for."""

    design: Design
    kind: str
    order: int  #: the highest controlled frequency, in cycles per pupil
    rate: float  #: Hz
    delay: float  #: frames
    mirror: str  #: its kind


def write_controller(path: Path, saved: SavedController) -> None:
    """Write a controller as a FITS file. Complex filters are kept as two real images."""
    from astropy.io import fits

    primary = fits.PrimaryHDU()
    primary.header.update(
        {
            "FORMAT": (FORMAT, "version of aosim's file format"),
            "KIND": (saved.kind, "of controller"),
            "MIRROR": (saved.mirror, "whose modes it controls"),
            "ORDER": (saved.order, "highest frequency, in cycles per pupil"),
            "RATE": (saved.rate, "Hz"),
            "DELAY": (saved.delay, "frames"),
        }
    )
    gains, coefficients, start_gains = saved.design
    arrays = {"GAIN": gains, "COEFFICIENTS": coefficients.real}
    if np.iscomplexobj(coefficients):
        arrays["IMAGINARY"] = coefficients.imag
    if start_gains is not None:
        arrays["START_GAIN"] = start_gains
    images = [fits.ImageHDU(np.array(values), name=name) for name, values in arrays.items()]
    for unit in primary, *images:
        unit.header["BUNIT"] = ""  # pure numbers
    fits.HDUList([primary, *images]).writeto(path, overwrite=True)


def read_controller(path: str, key: str = "controller.file") -> SavedController:
    """The controller that is saved at `path`. An error names the `key` that gave the path."""
    from astropy.io import fits

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Path(path).open("rb") as file,
            fits.open(file, memmap=False) as units,
        ):
            header = units[0].header
            arrays = {unit.name: np.array(require_small(unit).data, float) for unit in units[1:]}
        if header["FORMAT"] > FORMAT:
            raise InputError(f"{key}: {path} has a newer format. Upgrade aosim.")

        gains = arrays["GAIN"]
        if not all(x.shape[-1] == len(gains) and np.isfinite(x).all() for x in arrays.values()):
            raise ValueError("its arrays do not suit each other")
        coefficients = arrays["COEFFICIENTS"]
        if "IMAGINARY" in arrays:
            coefficients = coefficients + 1j * arrays["IMAGINARY"]
        design = Design(gains, coefficients, arrays.get("START_GAIN"))
        keys = (header[name] for name in ("KIND", "ORDER", "RATE", "DELAY", "MIRROR"))
        return SavedController(design, *keys)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{key}: {path} cannot be read ({cause}). Give the controller.fits of a finished run "
            "or model."
        ) from None
