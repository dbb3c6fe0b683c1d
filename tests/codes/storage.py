"""Run a protocol's name with steps that fail at random, and count the pairs that are held."""

import itertools
import re

from tests.menus.circuits import NUMBERS


class Node:
    """Makes pairs on demand. Each kind of pair is a generator of the streams in which its outputs arrive."""

    def __init__(self, random):
        self.random, self.held, self.most = random, 0, 0

    def raw(self):
        while True:
            self.held += 1
            self.most = max(self.most, self.held)
            yield ()

    def passes(self, inputs, outputs):
        success = self.random.random() < 0.8
        self.held -= inputs - success * outputs
        return success

    def step(self, *inputs):
        """The inputs are made in turn, and the earlier ones wait."""
        for _ in zip(*(make() for make in inputs), strict=True):
            if self.passes(len(inputs), 1):
                yield ()

    def code(self, pairs, outputs, source):
        waiting = {}
        for stream in source():
            waiting[stream] = (waiting.get(stream, 0) + 1) % pairs
            if waiting[stream] == 0 and self.passes(pairs, outputs):
                yield from ((*stream, new) for new in range(outputs))


def most_held(name, random, outputs=300):
    node = Node(random)
    kinds = {"raw": node.raw, "": node.raw}

    def kind(text):
        return kinds[re.search(r"raw|p\d+|$", text or "")[0]]

    def then(method, *arguments):
        return lambda: method(*arguments)

    for line in re.split("; | then ", name.strip("[]")):
        label, _, action = line.rpartition(" = ")
        if code := re.match(r"the (\d+)-to-(\d+) code[ IXYZ]*(?:on (.*))?", action):
            kinds[label] = then(node.code, int(code[1]), int(code[2]), kind(code[3]))
        elif inputs := re.fullmatch(r"DEJMPS\(keep (.*), measure (.*)\)", action):
            kinds[label] = then(node.step, kind(inputs[1]), kind(inputs[2]))
        elif rounds := re.match(r"(\w+) (\S+) rounds?(?: on (.*))?", action):
            made = kind(rounds[3] or "raw")
            for _ in range(NUMBERS.index(rounds[1]) + 1 if rounds[1] in NUMBERS else int(rounds[1])):
                others = {"pumping": [node.raw], "double-selection": [made] * 2}.get(rounds[2], [made])
                made = then(node.step, made, *others)
            kinds[label] = made
    for _ in itertools.islice(kinds[""](), outputs):
        node.held -= 1
    return node.most
