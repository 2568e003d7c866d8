"""Time a bundled scenario's loop in SPECULA or in hcipy; the last line printed is JSON.

One frame has the scenario's layers, pupil, mirror modes, sensor, noisy detector, reconstructor,
integrator, Lyot coronagraph and image. Each peer gets its coarsest sampling, which favours it. The
reconstructor has the right size but is not calibrated, since its values cost no time.
"""

import argparse
import json
import logging
import tempfile
import time
from collections.abc import Callable

import numpy as np

import aosim
from aosim.backends.cpu.device import CPU
from aosim.scenario.cases import instrument_of
from aosim.system import build, sensors
from aosim.system.mirrors import build_mirror


class Parts:
    """What both peers take from aosim, so that the sizes are the same."""

    def __init__(self, name: str) -> None:
        self.setup = aosim.load(name)
        instrument = instrument_of(self.setup)
        pupil = instrument.pupil
        mirror = build_mirror(CPU, pupil, instrument.stage.mirror)
        self.mask = pupil.mask()
        self.stop = instrument.science.coronagraph.stop_mask(pupil)
        self.modes = mirror.shape(np.eye(mirror.modes, dtype=np.float32))[:, 0]
        self.optics = sensors.build_head(instrument.stage.sensor, pupil, mirror.grid.pupil).optics
        shape = mirror.modes, 2 * len(self.optics.cells)
        self.reconstructor = np.random.default_rng(0).normal(0, 1e-3, shape).astype(np.float32)
        self.layers = self.setup.atmosphere.layers
        self.weights = np.array([x.weight for x in self.layers]) / sum(
            x.weight for x in self.layers
        )


def specula_loop(parts: Parts, frames: int, folder: str) -> Callable[[], object]:
    import specula

    specula.init(-1, precision=1, log_level=logging.ERROR)  # before the imports below
    from specula.base_value import BaseValue
    from specula.data_objects import (
        ifunc,
        pupdata,
        pupilstop,
        recmat,
        simul_params,
        source,
        subap_data,
    )
    from specula.loop_control import LoopControl
    from specula.processing_objects import (
        atmo_evolution,
        atmo_propagation,
        ccd,
        dm,
        integrator,
        lyot_coronagraph,
        modalrec,
        modulated_pyramid,
        psf,
        pyr_slopec,
        sh,
        sh_slopec,
        wave_generator,
    )

    setup, given, cells, side = (
        parts.setup,
        parts.setup.sensor,
        parts.optics.cells,
        parts.optics.side,
    )
    pixels = setup.telescope.pixels
    diameter = setup.telescope.diameter
    step = 1 / setup.loop.rate
    sim = simul_params.SimulParams(pixels, diameter / pixels, time_step=step)
    seeing = wave_generator.WaveGenerator(
        constant=[0.976 * 500e-9 / instrument_of(setup).sky.r0 * specula.RAD2ASEC]
    )
    heights = [x.height for x in parts.layers]
    scale = setup.atmosphere.outer_scale
    air = atmo_evolution.AtmoEvolution(
        sim, scale, heights, list(parts.weights), folder, pixel_phasescreens=2048
    )
    nanometres = 1e9 * given.wavelength
    count = given.subapertures
    path = atmo_propagation.AtmoPropagation(sim, {"star": source.Source([0, 0], 5, nanometres)})
    lenslet_angle = given.wavelength / diameter * count * specula.RAD2ASEC
    if given.kind == "pyramid":
        sensor = modulated_pyramid.ModulatedPyramid(
            sim,
            nanometres,
            2 * lenslet_angle,
            count,
            side,
            given.modulation,
            given.modulation_points,
            pup_dist=side // 2,
            fft_res=2.0,
        )
        pupils = pupdata.PupData(
            cells,
            [count / 2] * 4,
            [side / 4, 3 * side / 4] * 2,
            [side / 4] * 2 + [3 * side / 4] * 2,
            [side, side],
        )
        slopes = pyr_slopec.PyrSlopec(pupils)
    else:
        angle = lenslet_angle / given.sampling
        sensor = sh.SH(
            nanometres, given.pixels * angle, angle, count, given.pixels, fov_ovs_coeff=1
        )
        slopes = sh_slopec.ShSlopec(
            subap_data.SubapData(cells, np.arange(len(cells)), count, count)
        )
    detector = ccd.CCD(
        sim,
        [side, side],
        step,
        30,
        photon_noise=True,
        readout_noise=True,
        readout_level=given.read_noise,
    )
    reconstruction = modalrec.Modalrec(recmat.Recmat(parts.reconstructor))
    control = integrator.Integrator([0.4], n_modes=len(parts.modes), delay=1)
    support = (parts.mask > 0).astype(np.float32)
    mirror = dm.DM(
        sim, height=0, ifunc=ifunc.IFunc(parts.modes[:, support > 0].copy(), mask=support)
    )
    science = setup.science
    lyot = lyot_coronagraph.LyotCoronagraph(
        sim,
        1e9 * science.wavelength,
        science.mask_radius,
        None,
        science.stop_obscuration,
        science.stop_diameter,
        fft_res=2.0,
    )
    camera = psf.PSF(sim, 1e9 * science.wavelength, nd=1)

    air.inputs["seeing"].set(seeing.outputs["output"])
    for name, key in ("wind_speed", "speed"), ("wind_direction", "direction"):
        air.inputs[name].set(BaseValue(value=np.float32([getattr(x, key) for x in parts.layers])))
    path.inputs["atmo_layer_list"].set(air.outputs["layer_list"])
    stop = pupilstop.Pupilstop(sim, input_mask=parts.mask.astype(np.float32))
    path.inputs["common_layer_list"].set([stop, mirror.outputs["out_layer"]])
    for stage, name, before, output in (
        (sensor, "in_ef", path, "out_star_ef"),
        (lyot, "in_ef", path, "out_star_ef"),
        (camera, "in_ef", lyot, "out_ef"),
        (detector, "in_i", sensor, "out_i"),
        (slopes, "in_pixels", detector, "out_pixels"),
        (reconstruction, "in_slopes", slopes, "out_slopes"),
        (control, "delta_comm", reconstruction, "out_modes"),
        (mirror, "in_command", control, "out_comm"),
    ):
        stage.inputs[name].set(before.outputs[output])
    loop = LoopControl()
    chain = (
        seeing,
        air,
        path,
        lyot,
        camera,
        sensor,
        detector,
        slopes,
        reconstruction,
        control,
        mirror,
    )
    for order, stage in enumerate(chain):
        loop.add(stage, order)
    loop.start(2 * frames * step, step)
    return loop.iter


def hcipy_loop(parts: Parts, frames: int, folder: str) -> Callable[[], object]:
    import hcipy

    setup, given, science, side = (
        parts.setup,
        parts.setup.sensor,
        parts.setup.science,
        parts.optics.side,
    )
    diameter = setup.telescope.diameter
    count = given.subapertures
    grid = hcipy.make_pupil_grid(setup.telescope.pixels, diameter)
    strength = hcipy.Cn_squared_from_fried_parameter(instrument_of(setup).sky.r0, 500e-9)
    layers = []
    for layer, weight in zip(parts.layers, parts.weights, strict=True):
        angle = np.radians(layer.direction)
        wind = layer.speed * np.array([np.cos(angle), np.sin(angle)])
        layers.append(
            hcipy.InfiniteAtmosphericLayer(
                grid, weight * strength, setup.atmosphere.outer_scale, wind
            )
        )
    if given.kind == "pyramid":
        detector = hcipy.make_pupil_grid(side, side / count * diameter)
        pyramid = hcipy.PyramidWavefrontSensorOptics(
            grid, detector, side / 2 / count * diameter, diameter, given.wavelength, num_airy=count
        )
        angle = given.modulation * given.wavelength / diameter
        sensor = hcipy.ModulatedPyramidWavefrontSensorOptics(
            pyramid, angle, given.modulation_points
        )
        cells = parts.optics.cells
        weights = parts.optics.weights
    else:  # its detector has the pupil's pixels, which are fewer than ours
        lenslet = diameter / count
        f_number = lenslet * count / setup.telescope.pixels / given.wavelength * given.sampling
        sensor = hcipy.SquareShackHartmannWavefrontSensorOptics(grid, f_number, count, diameter)
        cells = parts.optics.cells[:, :16] % grid.size
        weights = parts.optics.weights[:16]
    resolution = science.wavelength / diameter
    small = hcipy.make_focal_grid(4, science.mask_radius, spatial_resolution=resolution)
    disc = 1 - hcipy.make_circular_aperture(2 * science.mask_radius * resolution)(small)
    lyot = hcipy.LyotCoronagraph(grid, disc, hcipy.Field(parts.stop.ravel(), grid))
    focal = hcipy.make_focal_grid(science.sampling, science.radius, spatial_resolution=resolution)
    camera = hcipy.FraunhoferPropagator(grid, focal)
    mask = hcipy.Field(parts.mask.ravel(), grid)
    modes = parts.modes.reshape(len(parts.modes), -1)
    command = np.zeros(len(modes), np.float32)
    clock = iter(range(2 * frames))
    random = np.random.default_rng(0)

    def step() -> None:
        now = next(clock) / setup.loop.rate
        for layer in layers:
            layer.evolve_until(now)
        phase = sum(layer.phase_for(1) for layer in layers) - 2 * np.pi * (command @ modes)
        sensed, imaged = (
            hcipy.Wavefront((mask * np.exp(1j * phase / x)).astype(np.complex64), x)
            for x in (given.wavelength, science.wavelength)
        )
        behind = sensor.forward(sensed)
        light = sum(x.power for x in behind) if isinstance(behind, list) else behind.power
        counts = random.poisson(light * (1e6 / light.sum())) + random.normal(
            0, given.read_noise, light.size
        )
        slopes = (np.asarray(counts)[cells] @ weights).ravel().astype(np.float32)
        command[:] += 1e-12 * (parts.reconstructor @ slopes)
        camera(lyot(imaged)).power.sum()

    return step


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=["specula", "hcipy"])
    parser.add_argument("scenario", choices=["magaox", "sphere"])
    parser.add_argument("--frames", type=int, default=60)
    options = parser.parse_args()
    build = specula_loop if options.peer == "specula" else hcipy_loop
    with tempfile.TemporaryDirectory() as screens:
        advance = build(Parts(options.scenario), options.frames, screens)
        for _ in range(options.frames // 6):
            advance()
        start = time.perf_counter()
        for _ in range(options.frames):
            advance()
        print(json.dumps({"frames_per_second": options.frames / (time.perf_counter() - start)}))
