"""The folder in which a job is written until it is finished, with what it needs to resume."""

import contextlib
import json
import math
import shutil
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from aosim.errors import InputError
from aosim.results import folder
from aosim.results.types import FORMAT
from aosim.scenario import revisions
from aosim.scenario.loading import load_saved
from aosim.scenario.revisions import REVISION, revision_of
from aosim.scenario.schema import Scenario
from aosim.scenario.writing import differing_keys, input_facts, to_toml
from aosim.support.atomic import replacing, sync_files

_ROOT = "run"
_MANIFEST = "manifest.json"
_MOVING = "moving"
_DISMISSAL_SECONDS = 30


class Dismissed(Exception):
    """The end of a task that may no longer write.

    The process that asked for a task has ended, or another has taken over its folder.
    """


@dataclass(frozen=True)
class Lease:
    """A task's right to write in a workspace. It may travel to another machine."""

    owner: Path
    token: str
    checkpoint: Path

    def check(self) -> None:
        """Raise `Dismissed` if the right has ended."""
        with contextlib.suppress(OSError):
            if self.owner.read_text() == self.token:
                return
        raise Dismissed

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """A context in which no other process runs this task.

        A worker that was only thought lost must end before its task is done again.
        """
        self.check()
        with FileLock(self.checkpoint.with_suffix(".lock")):
            self.check()
            yield

    def remove_files(self) -> None:
        """Remove the task's checkpoint and its lock."""
        self.checkpoint.unlink(missing_ok=True)
        self.checkpoint.with_suffix(".lock").unlink(missing_ok=True)


def _changed_inputs(scenario: Scenario, facts: dict[str, Any]) -> list[str]:
    """What has changed of the files and the objects that a scenario had when its `facts` were."""
    today = input_facts(scenario)
    is_comparable = not any(x.changes_files for x in revisions.corrections(scenario, facts))
    if is_comparable and facts["inputs"] != today["inputs"]:
        return ["the contents of its pupil, stop or profile file, or of another map"]
    # Another machine rounds otherwise, so these are compared as numbers.
    for then, now in zip(facts.get("own_optics", ()), today.get("own_optics", ()), strict=False):
        if math.dist(then, now) > 1e-5 * math.hypot(*then):
            return ["what your own sensor or coronagraph does"]
    return []


def require_same(scenario: Scenario, saved: Path, facts: dict[str, Any], out: Path) -> Scenario:
    """The scenario as the work in `out` was begun with it. Another scenario is refused."""
    if revision_of(facts) > REVISION:
        raise InputError(f"{out}: was begun by a newer aosim. Upgrade aosim.")
    begun = load_saved(saved)
    if revisions.first_revision_of(facts) < REVISION:
        scenario = revisions.with_saved_layers(scenario, begun)
    begun, scenario = revisions.with_saved_exactness(begun, scenario)
    excused = revisions.corrected_defaults(scenario, facts)
    changed = [key for key in differing_keys(begun, scenario) if key not in excused]
    changed = changed or _changed_inputs(scenario, facts)
    if changed:
        raise InputError(
            f"{out}: cannot be resumed, because the scenario has changed in {', '.join(changed)}. "
            "Restore that, choose another folder, or start afresh with --force in place of "
            "--resume."
        )
    return scenario


def was_begun(out: Path) -> bool:
    """Whether `out` holds unfinished work."""
    return (out / folder.HIDDEN / _ROOT / _MANIFEST).is_file()


def begun_on(out: Path) -> str | None:
    """The kind of device on which the unfinished work in `out` was begun, if that can be read."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return json.loads((out / folder.HIDDEN / _ROOT / _MANIFEST).read_bytes())["device"]
    return None


def bytes_used(out: Path) -> int:
    """The disk that is taken by unfinished work."""
    total = 0
    for path in (out / folder.HIDDEN / _ROOT).rglob("*"):
        with contextlib.suppress(OSError):
            total += path.stat().st_size
    return total


class Workspace:
    """The hidden folder in which work stays until it is finished.

    `files` will move to `out`, and `saved` holds the progress. Both are absolute, for workers.

    `facts` are those that the work was begun with.
    """

    def __init__(self, out: Path, scenario: Scenario) -> None:
        self.scenario = scenario  #: with the saved layers of any old work that it goes on with
        self.out = out
        self._root = (out / folder.HIDDEN / _ROOT).absolute()
        self.files = self._root / "files"
        self.saved = self._root / "saved"
        self.facts: dict[str, Any] = {}
        self._token = uuid.uuid4().hex

    def lease(self, name: str) -> Lease:
        """The right for the task of that `name` to write here."""
        return Lease(self._root / "owner", self._token, self.saved / f"{name}.npz")

    @property
    def is_resumed(self) -> bool:
        """Whether the work here was begun before."""
        return "inputs" in self.facts

    def start_again(self) -> None:
        """Discard all progress. The work is then new, but for the layers that it saved."""
        first_revision = revisions.first_revision_of(self.facts)
        self.facts = {name: self.facts[name] for name in ("command", "force")}
        self.facts["first_revision"] = first_revision
        self._wipe()
        self._claim()

    def _claim(self) -> None:
        for path in self.files, self.saved:
            path.mkdir(parents=True, exist_ok=True)
        (self._root / "owner").write_text(self._token)

    def begin(self, facts: dict[str, Any]) -> None:
        """Save the scenario and the `facts`, after which the work can be resumed."""
        self.facts |= facts | input_facts(self.scenario)
        texts = {
            folder.SCENARIO: to_toml(self.scenario),
            _MANIFEST: json.dumps(self.facts | {"format": FORMAT}),
        }
        for name, text in texts.items():
            with replacing(self._root / name) as file:
                file.write(text.encode())

    def publish(self, replace: bool) -> None:
        """Move the files up, in place of an old result or in among its files."""
        self._dismiss_workers()
        for leftover in self.files.rglob("*.partial"):
            leftover.unlink()
        if replace:
            folder.remove_result(self.out, self.files)
        sync_files(self.files)
        (self.saved / _MOVING).touch()
        folder.move_up(self.files, self.out)
        self._wipe()

    def _has_progress(self) -> bool:
        return any(self.saved.glob("*.npz")) or (self.saved / _MOVING).exists()

    def _dismiss_workers(self) -> None:
        (self._root / "owner").unlink(missing_ok=True)
        for path in self.saved.glob("*.lock"):
            try:
                with FileLock(path, timeout=_DISMISSAL_SECONDS):
                    pass
            except Timeout:
                raise InputError(
                    f"{self.out}: a worker of an earlier run is still writing here. End it first."
                ) from None

    def _wipe(self) -> None:
        (self._root / _MANIFEST).unlink(missing_ok=True)  # first, so that no remnant is resumed
        shutil.rmtree(self._root, ignore_errors=True)

    def _take_up(self, scenario: Scenario, command: str) -> None:
        try:
            facts = json.loads((self._root / _MANIFEST).read_bytes())
            version = facts["format"]
            begun_by = facts["command"]
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.out}: its checkpoint is damaged. Start afresh with --force."
            ) from None
        if version > FORMAT:
            raise InputError(f"{self.out}: has the newer format {version}. Upgrade aosim.")
        if begun_by != command:
            raise InputError(f"{self.out}: was begun by aosim {begun_by}. Resume it with that.")
        self.scenario = require_same(scenario, self._root / folder.SCENARIO, facts, self.out)
        self.facts = facts
        for leftover in self.saved.glob("*.partial"):
            leftover.unlink()

    @classmethod
    @contextlib.contextmanager
    def open(
        cls,
        out: Path,
        scenario: Scenario,
        command: str,
        entries: Iterable[str],
        force: bool,
        resume: bool,
    ) -> Iterator["Workspace"]:
        """Lock the folder `out`, and take up its unfinished work or begin anew.

        If the block fails, any progress is kept. `entries` are the paths that it may write.

        With `resume`, a finished result is the caller's to return or to extend.
        """
        with folder.locked(out, "Make room, and run again with --resume."):
            space = cls(out, scenario)
            space._dismiss_workers()
            has_progress = was_begun(out) and space._has_progress()
            if has_progress and resume:
                space._take_up(scenario, command)
                if (space.saved / _MOVING).exists():
                    space.publish(replace=False)
                    space.facts = {}
                    force = False
            elif has_progress and not force:
                raise InputError(
                    f"{out}: holds unfinished work. Go on with it with --resume, or discard it "
                    "with --force."
                )
            if not space.facts:
                if not (resume and (out / folder.SUMMARY).exists()):
                    folder.require_free(out, entries, force)
                space._wipe()
                space.facts = {"command": command, "force": force}
            try:
                space._claim()
                yield space
            finally:
                space._dismiss_workers()
                if not (was_begun(out) and space._has_progress()):
                    space._wipe()

    def finished(self) -> dict[str, Any] | None:
        """The summary of a result of this scenario that is in `out`, and is not to be replaced."""
        if self.facts["force"] or not (self.out / folder.SUMMARY).exists():
            return None
        summary = folder.read_summary(self.out)
        methods = {"run": "simulation", "dataset": "dataset", "evaluate": "evaluation"}
        if summary.get("method") != methods[self.facts["command"]]:
            raise InputError(
                f"{self.out}: holds a result of another kind. Choose another folder, or use "
                "--force."
            )
        self.scenario = require_same(self.scenario, self.out / folder.SCENARIO, summary, self.out)
        return summary
