"""The noise under a planet, and what it takes to detect the planet through it."""

from dataclasses import KW_ONLY, dataclass, fields

import numpy as np

from aosim.errors import InputError
from aosim.support.arrays import Array
from aosim.support.units import in_unit

Value = Array | float
_TIMES = "lifetime", "quasi_static_lifetime", "pinned_lifetime", "exposure"
_UNITS = dict.fromkeys(_TIMES, "s") | {"star_peak": "Hz"}


@dataclass(frozen=True, eq=False)
class Halo:
    """Starlight in a pixel of one (λ/D)².

    Any number may be an array or an astropy quantity, and bare times are in seconds.

    Beside static light, the atmosphere's speckles are pinned. By default that cross term lives for
    `pinned_lifetime`, the field's PSD at zero frequency over its variance, which a closed loop
    makes short. `pinning="paper"` gives it the speckles' own lifetime.

    A mean over t seconds has the variance (contrast / star_peak + σ² τ) / t, for speckles of
    variance σ² and lifetime τ (Males et al. 2021).

    Attributes:
        star_peak: Photons/s per (λ/D)² without a coronagraph. It may be infinite.
        contrast: Of the atmosphere's speckles.
        lifetime: Theirs, in seconds.
        speckle_variance: Of one frame, in contrast². The default is the square of the contrast.
        static: The contrast of diffraction and of aberrations that never change.
        quasi_static: The contrast of the instrument's slow speckles.
        quasi_static_lifetime: Theirs, in seconds.
    """

    star_peak: Value
    contrast: Value
    lifetime: Value
    _: KW_ONLY
    speckle_variance: Value | None = None
    static: Value = 0.0
    quasi_static: Value = 0.0
    quasi_static_lifetime: Value | None = None
    pinned_lifetime: Value | None = None
    pinning: str = "field"

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.name != "pinning"):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, _checked(name, value, name != "star_peak"))
        if self.pinning not in ("field", "paper"):
            raise InputError(
                f'pinning: {self.pinning!r} is not available. Give "field" or "paper".'
            )
        if np.any(self.quasi_static) and self.quasi_static_lifetime is None:
            raise InputError("quasi_static_lifetime: is missing. Give it with quasi_static.")
        if self.pinning == "paper":
            if self.pinned_lifetime is not None:
                raise InputError('pinned_lifetime: has no effect with pinning="paper". Keep one.')
        elif self.pinned_lifetime is None and np.any(self.static + self.quasi_static):
            raise InputError(
                "pinned_lifetime: is needed beside static light. Give that of a case from "
                'aosim.predict, or use pinning="paper".'
            )

    @property
    def _photon_term(self) -> Value:
        return (self.contrast + self.static + self.quasi_static) / self.star_peak

    @property
    def _speckle_term(self) -> Value:
        variance = self.contrast**2 if self.speckle_variance is None else self.speckle_variance
        pinned = self.lifetime if self.pinned_lifetime is None else self.pinned_lifetime
        term = (
            variance * self.lifetime
            + 2 * (self.static + self.quasi_static) * self.contrast * pinned
        )
        if self.quasi_static_lifetime is None:
            return term
        slow = self.quasi_static * (self.quasi_static + 2 * self.static)
        return term + slow * self.quasi_static_lifetime

    def variance(self, exposure: Value) -> Value:
        """The variance of the mean contrast over an `exposure` far longer than the lifetimes.

        Times (star_peak × exposure)² it is in photons².
        """
        return (self._photon_term + self._speckle_term) / _checked("exposure", exposure)

    def signal_to_noise(self, planet: Value, exposure: Value) -> Value:
        """The signal-to-noise ratio of a planet of this contrast.

        Its own photon noise is left out.
        """
        return _checked("planet", planet) / self.variance(exposure) ** 0.5

    def detection_limit(self, exposure: Value, sigmas: float = 5.0) -> Value:
        """The contrast of the faintest planet that reaches a signal-to-noise ratio of `sigmas`."""
        return in_unit("sigmas", sigmas, "") * self.variance(exposure) ** 0.5

    def time_to_detect(self, planet: Value, sigmas: float = 5.0) -> Value:
        """The exposure at which a planet of this contrast reaches `sigmas`."""
        needed = in_unit("sigmas", sigmas, "") / _checked("planet", planet)
        return needed**2 * self.variance(1.0)

    def exposure_time_ratio(self) -> Value:
        """The time that the speckles alone demand, over the time that photon noise alone does."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._speckle_term / self._photon_term


def _checked(name: str, given: Value, may_be_zero: bool = False) -> Array:
    """NaN passes, as it marks the pixels that a model was not asked for."""
    value = np.asarray(in_unit(name, given, _UNITS.get(name, "")), float)
    if (value < 0).any() or (not may_be_zero and (value == 0).any()):
        wanted = "0 or more" if may_be_zero else "above 0"
        raise InputError(
            f"{name}: {np.nanmin(value):g} will not do. Give values that are {wanted}."
        )
    return value
