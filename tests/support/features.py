"""Every feature of a scenario, as the keys that turn it on.

Those of one group exclude each other.
"""

SMALL = {
    "telescope.pixels": 20,
    "mirror.actuators": 6,
    "atmosphere.r0": 0.3,
    "controller.training": 0.3,
    "controller.gain": 0.3,
}
GROUPS = {
    "pupil": {
        "obscuration": {"telescope.obscuration": 0.25},
        "spiders": {"telescope.pupil": "vlt", "mirror.kind": "actuators"},
    },
    "sensor": {
        "no filter": {"sensor.spatial_filter": False},
        "pyramid": {"sensor.kind": "pyramid", "sensor.modulation": 1, "sensor.read_noise": 1},
        "lenslets": {"sensor.kind": "shack-hartmann"},
        "filtered lenslets": {"sensor.kind": "shack-hartmann", "sensor.spatial_filter": True},
        "zernike": {"sensor.kind": "zernike", "sensor.wavelength": "2.2 um"},
    },
    "sensor's gain": {"sensor's gain": {"sensor.gain": 0.9}},
    "mirror": {
        "actuators": {"mirror.kind": "actuators"},
        "stroke": {"mirror.kind": "actuators", "mirror.stroke": "0.2 um"},
        "misregistration": {
            "mirror.kind": "actuators",
            "mirror.shift": [0.1, 0],
            "mirror.rotation": 1,
        },
    },
    "timing": {
        "slow mirror": {"mirror.response_time": "0.3 ms"},
        "fractional delay": {"loop.delay": 0.8},
    },
    "dither": {"dither": {"mirror.dither": "2 nm"}},
    "controller": {
        "leak": {"controller.leak": 0.01},
        "optimal gains": {"controller.gain": "optimal"},
        "predictor": {
            "controller.kind": "predictor",
            "controller.gain": "optimal",
            "controller.taps": 5,
        },
        "wiener": {"controller.kind": "wiener", "controller.taps": 8},
    },
    "second stage": {
        "second stage": {
            "loop.rate": 1000,
            "second_stage.loop.rate": 2000,
            "second_stage.mirror.actuators": 4,
            "second_stage.controller.gain": 0.2,
        }
    },
    "scintillation": {"scintillation": {"atmosphere.scintillation": True}},
    "dispersion": {"dispersion": {"atmosphere.dispersion": True, "atmosphere.zenith_angle": 40}},
    "offset": {"offset": {"sensor.offset": [1, -0.5]}},
    "weather": {
        "boiling": {"atmosphere.decorrelation_time": 0.1},
        "changes": {"atmosphere.changes": [{"time": 0.1, "r0": 0.2, "turn": 20}]},
        "vibration": {"telescope.vibrations": [{"frequency": 50, "rms": "10 mas"}]},
    },
    "coronagraph": {
        "no coronagraph": {"science.coronagraph": "none"},
        "fourth order": {"science.order": 4},
        "lyot": {"science.coronagraph": "lyot", "science.mask_radius": 1.5},
        "vortex": {"science.coronagraph": "vortex"},
    },
    "band": {"band": {"science.bandwidth": 0.2}},
    "image": {
        "fine pixels": {"science.sampling": 2, "science.spatial_filter": False},
        "planet": {"science.planets": [{"x": 2, "y": 1, "contrast": 1e-3}]},
    },
    "aberrations": {
        "static": {"aberrations.static": "20 nm"},
        "drift": {"aberrations.drifting": "10 nm", "aberrations.drift_time": 0.1},
    },
}
FEATURES = {name: keys for group in GROUPS.values() for name, keys in group.items()}
