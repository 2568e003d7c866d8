"""Drive the Gymnasium environments with integrators: first one, then four at once."""

import numpy as np

import aosim
from aosim.env import LoopEnv, VectorLoopEnv

scenario = aosim.load("small", {"duration": 0.4, "settle": 0.2})

env = LoopEnv(scenario, reward="strehl")
observation, _ = env.reset(seed=1)
truncated = False
while not truncated:
    observation, reward, _, truncated, _ = env.step(0.5 * observation)
print(f"Strehl ratio at the end: {reward:.2f}")

gains = np.array([0.02, 0.1, 0.3, 0.5])
envs = VectorLoopEnv(scenario, len(gains))
observations, _ = envs.reset(seed=[1] * len(gains))  # the same turbulence for all
history = []
for _ in range(700):
    observations, rewards, *_ = envs.step(gains[:, None] * observations)
    history.append(rewards)
for gain, variance in zip(gains, -np.mean(history[400:], axis=0), strict=True):
    print(f"Gain {gain}: residual variance {variance:.3f} rad2")
