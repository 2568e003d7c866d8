"""The objects of a SPECULA file, its overrides, and the loops that their wiring makes."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from aosim.errors import InputError
from aosim.readers.simulators.source import Source

Document = dict[str, Any]
_WIRING = "class|inputs.*|outputs|.*_ref|target_.*"
_MOST_OBJECTS = 1000
#: The classes that can fill each place in a loop. Any other that takes a field counts as a sensor.
ROLES = {
    "mirror": "DM",
    "controller": "(Dynamic)?(Integrator|IirFilter)|IntControl|IIRControl|SsrFilter",
    "reconstructor": "Modalrec.*",
    "slopes": ".*Slopec",
    "detector": "CCD",
    "sensor": """ModulatedPyramid|SH|DistributedSH|ModalAnalysis|.*Sensor|ModulatedDoubleRoof
        |ExtSourcePyramid|PolyChrom.*""".replace("\n        ", ""),
    "star": "Source|ExtendedSource",
}


class Link(NamedTuple):
    """One input of an object: where it comes from, and whether it is a step late."""

    owner: str
    output: str
    is_late: bool


class Loop(NamedTuple):
    """The names of the objects from a star to a mirror. One that the loop lacks is empty."""

    mirror: str
    controller: str
    reconstructor: str
    slopes: str
    detector: str
    sensor: str
    star: str
    propagation: str = ""
    others: tuple[str, ...] = ()  #: on the way, and in none of those places
    links: tuple[Link, ...] = ()


def is_override(document: Document) -> bool:
    """Whether a file only changes another."""
    return any(re.fullmatch(r"(remove|.*_override)(_\d+)?", name, re.I) for name in document)


def overridden(base: Document, changes: Document) -> Document:
    """The objects after an override file, by the rules of SPECULA's first simulation."""
    objects = {name.lower(): values for name, values in base.items()}
    for given, values in changes.items():
        name, index = re.fullmatch(r"(?s)(.*?)(?:_(\d{1,9}))?", given.lower()).groups()  # type: ignore[union-attr]
        if int(index or 0):
            continue
        removed = values if isinstance(values, list) else [values]
        targets = [str(x).lower() for x in removed] if name == "remove" else []
        if name.endswith("_override"):
            targets.append(name.removesuffix("_override"))
        missing = [x for x in targets if not isinstance(objects.get(x), dict)]
        if missing:
            raise InputError(
                f"{given}: the base has no object {missing[0]}. Check the files' order."
            )
        if name == "remove":
            objects = {key: x for key, x in objects.items() if key not in targets}
        elif targets and isinstance(values, dict):
            replaced = {key.lower() for key in values}
            kept = {k: x for k, x in objects[targets[0]].items() if k.lower() not in replaced}
            objects[targets[0]] = kept | values
        elif name in objects or targets:
            raise InputError(
                f"{given}: the base has that object. Put its keys under {name}_override."
            )
        else:
            objects[name] = values
    return objects


class Objects(Source):
    """A SPECULA file, of which each section is an object with a class."""

    def __init__(self, sections: dict[str, dict[str, Any]]) -> None:
        super().__init__(sections)
        if len(sections) > _MOST_OBJECTS:
            raise InputError(f"has over {_MOST_OBJECTS} objects. Check that it is the right file.")
        self._names = {x.lower(): x for x in sections}
        self._inputs = dict[str, list[str]]()
        for name, values in sections.items():
            wiring = [key for key in values if re.fullmatch(_WIRING, key.lower())]
            self._inputs[name] = [x[7:] for x in wiring if x.lower().startswith("inputs.")]
            for key in wiring:
                self.texts(name, key)

    def is_a(self, name: str, classes: str) -> bool:
        """Whether an object's class matches that pattern."""
        return bool(re.fullmatch(classes, self.text(name, "class"), re.I))

    def all_of(self, classes: str) -> list[str]:
        """The objects whose class matches that pattern."""
        return [name for name in self._names.values() if self.is_a(name, classes)]

    def only(self, classes: str) -> str:
        """The one such object, where no wiring names it, or an empty name if there is none."""
        found = self.all_of(classes)
        if len(found) > 1:
            raise InputError(
                f"its wiring does not tell which of {', '.join(found[:6])} is in the loop. Connect "
                "their inputs from the source to the mirror, or keep one."
            )
        return found[0] if found else ""

    def named(self, name: str) -> str:
        """The object of that name in any letter case, or an empty name."""
        return self._names.get(name.lower(), "")

    def links(self, name: str, *inputs: str) -> Iterator[Link]:
        """What feeds those `inputs` of an object, or all of them, from objects that are there."""
        for key in inputs or self._inputs.get(name, ()):
            for text in self.texts(name, f"inputs.{key}"):
                target, _, delay = text.partition(":")
                owner, _, output = target.partition(".")
                if self.named(owner):
                    yield Link(self.named(owner), output.lower(), delay.strip().startswith("-"))

    def _loops_of(self, last: Link) -> Iterator[Loop]:
        """Upstream from a mirror, by the shortest way to each sensor's light."""
        ways = list[tuple[Link, ...]]([(last,)])
        seen = {last.owner}
        for way in ways:
            for link in self.links(way[-1].owner):
                if self.is_a(link.owner, "AtmoPropagation"):
                    yield self._loop((*way, link))
                elif link.owner not in seen and not self.is_a(link.owner, "DM"):
                    seen.add(link.owner)
                    ways.append((*way, link))

    def _loop(self, links: tuple[Link, ...]) -> Loop:
        *names, propagation = (link.owner for link in links)
        found = {role: [x for x in names if self.is_a(x, ROLES[role])] for role in ROLES}
        chosen = {role: (found[role] or [""])[-1] for role in ROLES}
        chosen["sensor"] = chosen["sensor"] or names[-1]
        chosen["star"] = self.star_of(links[-1])
        others = tuple(name for name in names if name not in chosen.values())
        return Loop(**chosen, propagation=propagation, others=others, links=links)

    def star_of(self, link: Link) -> str:
        """The source whose light an output of a propagation is."""
        return self.named(link.output.removeprefix("out_").removesuffix("_ef"))

    def loops(self) -> list[Loop]:
        """Every closed loop: from a mirror in the light's path back to that light."""
        propagations = self.all_of("AtmoPropagation")
        layers = {x.owner: x for name in propagations for x in self.links(name)}
        mirrors = (link for name, link in layers.items() if self.is_a(name, "DM"))
        return [loop for link in mirrors for loop in self._loops_of(link)]

    def without_a_loop(self) -> Loop:
        """The only object of each class, less any mirror that is wired but closes no loop."""
        sensor = self.only(ROLES["sensor"].replace("|ModalAnalysis", ""))
        light = next(self.links(sensor, "in_ef"), None)
        star = (light and self.star_of(light)) or self.only(ROLES["star"])
        is_wired = any(self._inputs[name] for name in self.all_of("DM"))
        found = {x: self.only(ROLES[x]) for x in ("slopes", "detector")}
        for role in "mirror", "controller", "reconstructor":
            found[role] = "" if is_wired else self.only(ROLES[role])
        return Loop(**found, sensor=sensor, star=star, propagation=self.only("AtmoPropagation"))  # type: ignore[arg-type]
