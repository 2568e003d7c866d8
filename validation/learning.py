"""Runs the PyTorch example and Stable-Baselines3's PPO, each where it is installed."""

import runpy
import sys
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import gymnasium
import numpy as np

import aosim
from aosim.env import LoopEnv


def network() -> bool:
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "neural_predictor.py"))
    with tempfile.TemporaryDirectory() as folder:
        found = example["main"](Path(folder))
    return found.gains["network"] - 2 * found.gain_errors["network"] > 1


def _score(env: gymnasium.Env, policy) -> float:
    """The mean reward of a step, over two episodes that training did not see."""
    rewards = []
    for seed in 101, 102:
        seen, _ = env.reset(seed=seed)
        is_over = False
        while not is_over:
            seen, reward, has_run_away, is_over, _ = env.step(policy(seen))
            rewards.append(-np.inf if has_run_away else reward)
    return float(np.mean(rewards))


def reinforcement() -> bool:
    from stable_baselines3 import PPO

    env = gymnasium.make("aosim.env:aosim/Loop-v0", scenario="training")
    model = PPO("MlpPolicy", env, seed=1).learn(10_000)
    lengths = model.get_env().envs[0].get_episode_lengths()
    trained = _score(env, lambda seen: model.predict(seen)[0])
    idle, left_open = (_score(x, np.zeros_like) for x in (env, LoopEnv(aosim.load("training"))))
    print(
        f"PPO scores {trained:.3g} a step, no action {idle:.3g}, and an open loop {left_open:.3g}"
    )
    return trained >= left_open and set(lengths) == {3999}


def main() -> None:
    warnings.simplefilter("ignore", aosim.AosimWarning)
    for package, check in ("torch", network), ("stable_baselines3", reinforcement):
        if find_spec(package) is None:
            print(f"Not run, because {package} is not installed: {check.__name__}")
        elif not check():
            sys.exit(f"This check has failed: {check.__name__}")


if __name__ == "__main__":
    main()
