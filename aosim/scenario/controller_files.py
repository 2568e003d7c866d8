"""The file in which a designed controller is kept, to be used in another scenario."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosim.control.design import Design
from aosim.errors import InputError
from aosim.readers.mask_files import require_small
from aosim.scenario import kinds
from aosim.scenario.schema import FORMAT, Setup


class SavedController(NamedTuple):
    """A design, and the keys that it was made for."""

    design: Design
    kind: str
    order: int
    rate: float
    delay: float
    mirror: str


def controller_units(setup: Setup, design: Design) -> Any:
    """The HDUs of a design's file."""
    from astropy.io import fits

    cards = {
        "FORMAT": (FORMAT, "version of aosim's file format"),
        "KIND": (setup.controller.kind, "of controller"),
        "MIRROR": (setup.mirror.kind, "whose modes it controls"),
        "ORDER": (setup.mirror.actuators // 2, "highest frequency, in cycles per pupil"),
        "RATE": (setup.loop.rate, "Hz"),
        "DELAY": (setup.loop.delay, "frames"),
    }
    primary = fits.PrimaryHDU()
    primary.header.update(cards)
    arrays = {
        "GAIN": design.gains,
        "COEFFICIENTS": design.coefficients.real,
        "IMAGINARY": design.coefficients.imag if design.is_wiener else None,
        "START_GAIN": design.start_gains,
    }
    images = [fits.ImageHDU(np.array(x), name=name) for name, x in arrays.items() if x is not None]
    for unit in primary, *images:
        unit.header["BUNIT"] = ""  # pure numbers
    return fits.HDUList([primary, *images])


def read_controller(path: str) -> SavedController:
    """The controller that is saved at `path`."""
    from astropy.io import fits

    cure = "Give the controller.fits of a finished run or model."
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Path(path).open("rb") as file,
            fits.open(file, memmap=False) as units,
        ):
            header = units[0].header
            arrays = {unit.name: np.array(require_small(unit).data, float) for unit in units[1:]}
        if header["FORMAT"] > FORMAT:
            raise InputError(f"controller.file: {path} has a newer format. Upgrade aosim.")
        kind, order, coefficients = header["KIND"], header["ORDER"], arrays["COEFFICIENTS"]
        if kind == "wiener":
            coefficients = coefficients + 1j * arrays["IMAGINARY"]
        design = Design(arrays["GAIN"], coefficients, arrays.get("START_GAIN"))
        saved = SavedController(
            design, kind, order, header["RATE"], header["DELAY"], header["MIRROR"]
        )
        is_full = kinds.MIRRORS[saved.mirror].has_fourier_modes
        modes = (2 * order + 1) ** 2 - 1 if is_full else len(design.gains)
        if not all(x.shape[-1] == modes and np.isfinite(x).all() for x in arrays.values()):
            raise ValueError("its arrays do not suit its order")
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"controller.file: {path} cannot be read ({cause}). {cure}") from None
    return saved
