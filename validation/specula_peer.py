"""Runs one small system in SPECULA and, through `aosim import`, in aosim. It needs `specula`."""

import logging
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import aosim
from aosim.scenario.cases import instrument_of
from aosim.scenario.importing import convert_file

Objects = dict[str, dict[str, Any]]
MAIN = {"simul_params_ref": "main"}


def system(folder: Path, pixels: int, count: int, modes: int, is_pyramid: bool) -> Objects:
    """A SPECULA file's objects, for `count` subapertures of 20 cm across that many `pixels`."""
    light = {"wavelengthInNm": 750, "inputs": {"in_ef": "prop.out_star_ef"}}
    side = 6 * count
    slopes = {"class": "ShSlopec", "subapdata_object": "cells"}
    sensor: dict[str, Any] = {
        "class": "SH",
        "subap_wanted_fov": 2.32,
        "sensor_pxscale": 0.3867,
        "subap_npx": 6,
        "subap_on_diameter": count,
    }
    if is_pyramid:
        side = 3 * count
        slopes = {"class": "PyrSlopec", "pupdata_object": "cells"}
        sensor = {"class": "ModulatedPyramid", "pup_diam": count, "pup_dist": 1.5 * count} | MAIN
        sensor |= {"fov": 2.0, "mod_amp": 2, "output_resolution": side}
    winds = {"wind_speed": [10.0, 18.0], "wind_direction": [160.0, 70.0], "seeing": 0.8}
    grid = {"pixel_pupil": pixels, "pixel_pitch": 0.2 * count / pixels}
    return {
        "main": {
            "class": "SimulParams",
            "root_dir": str(folder),
            "total_time": 2.1,
            "time_step": 1e-3,
        }
        | grid,
        **{name: {"class": "WaveGenerator", "constant": x} for name, x in winds.items()},
        "star": {
            "class": "Source",
            "polar_coordinates": [0, 0],
            "magnitude": 2,
            "wavelengthInNm": 750,
        },
        "pupilstop": {"class": "Pupilstop"} | MAIN,
        "atmo": {"class": "AtmoEvolution", "L0": 25, "heights": [0, 0], "Cn2": [0.6, 0.4]}
        | {"pixel_phasescreens": 2048, "inputs": {x: f"{x}.output" for x in winds}}
        | MAIN,
        "prop": {
            "class": "AtmoPropagation",
            "source_dict_ref": ["star"],
            "outputs": ["out_star_ef"],
        }
        | {
            "inputs": {
                "atmo_layer_list": ["atmo.layer_list"],
                "common_layer_list": ["pupilstop", "dm.out_layer:-1"],
            }
        }
        | MAIN,
        "wfs": sensor | light,
        "ccd": {
            "class": "CCD",
            "size": [side, side],
            "dt": 1e-3,
            "bandw": 300,
            "photon_noise": True,
        }
        | {"quantum_eff": 0.32, "inputs": {"in_i": "wfs.out_i"}}
        | MAIN,
        "slopes": slopes | {"inputs": {"in_pixels": "ccd.out_pixels"}},
        "rec": {
            "class": "Modalrec",
            "recmat_object": "rec",
            "inputs": {"in_slopes": "slopes.out_slopes"},
        },
        "control": {"class": "Integrator", "delay": 1.5, "int_gain": [0.4], "n_modes": [modes]}
        | {"inputs": {"delta_comm": "rec.out_modes"}},
        "dm": {"class": "DM", "type_str": "zernike", "nmodes": modes, "height": 0}
        | {"inputs": {"in_command": "control.out_comm"}}
        | MAIN,
        "psf": {"class": "PSF", "nd": 1, "start_time": 0.1}
        | light
        | {"wavelengthInNm": 1650}
        | MAIN,
    }


def changed(objects: Objects, *without: str, **changes: dict[str, Any]) -> Objects:
    names = [name for name in objects | changes if name not in without]
    return {name: objects.get(name, {}) | changes.get(name, {}) for name in names}


def _written(objects: Objects) -> Path:
    path = Path(objects["main"]["root_dir"]) / "system.yml"
    path.write_text(yaml.safe_dump(objects, sort_keys=False))
    return path


def run(objects: Objects) -> Any:
    """SPECULA's objects after its run."""
    import specula

    specula.init(-1, precision=1, log_level=logging.ERROR)
    from specula.simul import Simul

    simulation = Simul(str(_written(objects)), speed_report=False, log_level="ERROR")
    simulation.run()
    return simulation.objs


def strehl(objects: Objects) -> float:
    return float(run(objects)["psf"].outputs["out_int_sr"].value.item())


def calibrate(objects: Objects) -> None:
    """Find the lit subapertures, and measure the reconstructor, as SPECULA's own examples do."""
    sky = ("seeing", "wind_speed", "wind_direction", "atmo")
    modes = objects["dm"]["nmodes"]
    calm = changed(objects, *sky, "rec", "control", "psf", ccd={"photon_noise": False})
    calm["prop"]["inputs"] = {"common_layer_list": ["pupilstop", "dm.out_layer"]}
    cells: dict[str, Any] = {"output_tag": "cells", "inputs": {"in_i": "wfs.out_i"}}
    count = objects["wfs"].get("subap_on_diameter")
    if count:
        cells |= {"class": "ShSubapCalibrator", "subap_on_diameter": count, "energy_th": 0.3}
        wide = {}
    else:
        cells |= {"class": "PyrPupdataCalibrator", "auto_detect_obstruction": False}
        wide = {"mod_amp": 4}
    flat = {"inputs": {"common_layer_list": ["pupilstop"]}}
    run(changed(calm, "dm", "slopes", main={"total_time": 1e-3}, prop=flat, wfs=wide, cells=cells))
    inputs = {"in_slopes": "slopes.out_slopes", "in_commands": "pokes.output"}
    run(
        changed(
            calm,
            main={"total_time": 2e-3 * modes},
            dm={"inputs": {"in_command": "pokes.output"}, "sign": 1},
            pokes={"class": "PushPullGenerator", "nmodes": modes, "amp": 5, "constant_amp": True},
            im={"class": "ImCalibrator", "nmodes": modes, "im_tag": "im", "inputs": inputs},
            inverse={
                "class": "RecCalibrator",
                "nmodes": modes,
                "rec_tag": "rec",
                "inputs": {"in_intmat": "im.out_intmat"},
            },
        )
    )


def imported(objects: Objects, **overrides: Any) -> aosim.Scenario:
    path = _written(objects)
    out = path.with_suffix(".toml")
    out.write_text(convert_file(path, out).text)
    return aosim.load(out, overrides)


def _limit(is_stable: Any) -> float:
    """The gain at which a loop turns unstable, to 0.01."""
    low = 0.4
    high = 1.04
    while high - low > 0.021:
        middle = (low + high) / 2
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return (low + high) / 2


def limits(objects: Objects, steps: int, delay: float) -> tuple[float, float]:
    """SPECULA's limit and ours, in a calm sky and with that many time steps in a frame.

    An oscillation that grows for 400 frames takes the Strehl ratio under 0.99.
    """
    calm = changed(
        objects,
        main={"total_time": 0.4 * steps},
        seeing={"constant": 0.05},
        ccd={"dt": 1e-3 * steps},
        psf={"start_time": 0.39 * steps},
        control={"delay": delay},
    )
    loop = aosim.Loop(imported(calm))

    def ours(gain: float) -> bool:
        frame = loop.reset(1)
        for _ in range(400):
            frame = loop.step(gain * frame.measurement, incremental=True)
        return bool(frame.strehl > 0.99)

    return _limit(lambda x: strehl(changed(calm, control={"int_gain": [x]})) > 0.99), _limit(ours)


def faint_star(objects: Objects, photons: float, read_noise: float) -> tuple[float, float]:
    """The two Strehl ratios with so many `photons` in each subaperture and frame."""
    bright = imported(objects)
    own = (
        instrument_of(bright).photon_rate()
        * 1e-3
        * 0.2**2
        / (np.pi / 4 * bright.telescope.diameter**2)
    )
    star = {"magnitude": objects["star"]["magnitude"] + 2.5 * float(np.log10(own / photons))}
    detector = {"readout_noise": True, "readout_level": read_noise}
    faint = changed(objects, star=star, ccd=detector, main={"total_time": 1.1})
    ours = aosim.simulate(imported(faint, settle=0.1, realizations=4)).cases[0].strehl
    return strehl(faint), ours


def main() -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        objects = system(Path(folder), 32, 8, 27, is_pyramid=True)
        calibrate(objects)
        ours = aosim.simulate(imported(objects, settle=0.1, realizations=4)).cases[0].strehl
        pairs = {
            "Strehl ratio": ((strehl(objects), ours), 0.03),
            "Limit of stability at a delay of 1.5": (limits(objects, 1, 1.5), 0.05),
            # A lag that was wrong by half a frame would move the limit by 0.14.
            "The same, with two time steps in a frame": (limits(objects, 2, 1.5), 0.05),
        }
    for label, is_pyramid, photons in ("pyramid", True, 3), ("Shack-Hartmann", False, 10):
        with tempfile.TemporaryDirectory() as folder:
            objects = system(Path(folder), 64, 16, 120, is_pyramid)
            calibrate(objects)
            name = f"Strehl ratio of a {label} with {photons} photons and 1 electron of read noise"
            pairs[name] = faint_star(objects, photons, 1), 0.05
    for name, ((theirs, ours), _) in pairs.items():
        print(f"{name}: SPECULA {theirs:.3f}, aosim {ours:.3f}")
    failed = [name for name, (pair, allowed) in pairs.items() if np.ptp(pair) > allowed]
    if failed:
        sys.exit(f"The two differ in: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
