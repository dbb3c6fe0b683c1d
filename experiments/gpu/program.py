"""Read the text of a program that XLA has scheduled: its launches, loops, branches and memory traffic."""

import math
import re
from collections import Counter
from typing import NamedTuple

# These only name memory that is already there.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "add-dependency"}
_READS_A_PART = {"slice", "dynamic-slice", "gather"}
# Which operand each of these writes into its first, in place.
_UPDATE = {"dynamic-update-slice": 1, "scatter": 2}
_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z][a-z0-9-]*)\((.*?)\)(.*)")

# The file and the line of a loop or a branch, after those of the ones around it.
Place = tuple[tuple[str, int], ...]


class Instruction(NamedTuple):
    name: str
    size: int  # Of its result, in bytes.
    opcode: str
    operands: list[str]
    attributes: str

    def called(self, *keys: str) -> list[str]:
        """The computations under these attributes."""
        found = (re.search(rf"\b{key}=(\{{.*?\}}|%[^\s,]+)", self.attributes) for key in keys)
        return [name for match in found if match for name in re.findall(r"%([^\s,}]+)", match[1])]

    @property
    def known_turns(self) -> int | None:
        """The host launches the turns of such a loop without asking the device whether to go on."""
        match = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return match and int(match[1])

    @property
    def branches(self) -> list[str]:
        """For a flag, the false one comes first."""
        return self.called("false_computation", "true_computation", "branch_computations")

    @property
    def is_launch(self) -> bool:
        return self.opcode not in _FREE | {"while", "conditional", "call"}


class Program:
    def __init__(self, text: str) -> None:
        self._text = text
        self.computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                body = self.computations[header[2]] = {}
                self.entry = header[2] if header[1] else getattr(self, "entry", "")
            elif match := _INSTRUCTION.match(line):
                _, name, shape, opcode, operands, attributes = match.groups()
                body[name] = Instruction(
                    name, _size(shape), opcode, re.findall(r"%([^\s,]+)", operands), attributes
                )

    def counts(self, computation: str | None = None) -> Counter[str]:
        """Its "launches", and its "loops" and "branches" that wait for the host. Each is counted once."""
        counts: Counter[str] = Counter()
        for each in self.computations[computation or self.entry].values():
            counts["launches"] += each.is_launch
            counts["loops"] += each.opcode == "while" and each.known_turns is None
            counts["branches"] += each.opcode == "conditional"
            if not each.is_launch:
                for inner in each.called("condition", "body", "to_apply") + each.branches:
                    counts += self.counts(inner)
        return counts

    def source(self, instruction: Instruction) -> tuple[str, int]:
        """The file and the line that an instruction comes from."""

        def row(table: str, number: str) -> str:
            return re.compile(rf"^{number} (.*)", re.M).search(self._text, self._text.index(f"\n{table}\n"))[
                1
            ]

        def field(name: str, text: str) -> str:
            return re.search(rf"\b{name}=(\d+)", text)[1]

        frame = row("StackFrames", field("stack_frame_id", instruction.attributes))
        location = row("FileLocations", field("file_location_id", frame))
        return row("FileNames", field("file_name_id", location)).strip('"'), int(field("line", location))

    def traffic(self, computation: str, launch: Instruction) -> int:
        """The bytes that a launch reads and writes, if nothing is in a cache."""
        if launch.opcode != "fusion":
            return launch.size + sum(self.computations[computation][name].size for name in launch.operands)
        fused = self.computations[launch.called("calls")[0]]
        written = launch.size - sum(
            each.size - fused[each.operands[_UPDATE[each.opcode]]].size
            for each in fused.values()
            if each.opcode in _UPDATE
        )
        return max(written, 0) + sum(_read(fused, x) for x in fused.values() if x.opcode == "parameter")


def _read(fused: dict[str, Instruction], array: Instruction) -> int:
    def by(user: Instruction) -> int:
        if user.opcode == "bitcast":
            return _read(fused, user)
        if user.operands[0] != array.name:
            return array.size
        if user.opcode in _UPDATE:
            return fused[user.operands[_UPDATE[user.opcode]]].size
        return user.size if user.opcode in _READS_A_PART else array.size

    return min(array.size, sum(by(user) for user in fused.values() if array.name in user.operands))


def _size(shape: str) -> int:
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", axes))) for bits, axes in arrays)
