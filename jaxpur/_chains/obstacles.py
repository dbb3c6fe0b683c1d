"""Why a chain delivers nothing."""

import enum


class Obstacle(enum.IntEnum):
    NONE = 0
    BAD_VALUE = 1
    FAILING_SWAP = 2
    NEVER_MEET = 3
    ONE_MEMORY = 4
    UNENTANGLED = 5
    INPUT = 6
    # A search that falls short adds its causes to one of these two, and keeps the best chain that it found.
    ANY_OF = 8
    ALL_OF = 16
    DECAY = 32
    NOISE = 64
    MEMORIES = 128


_WITHOUT_CHAIN = {
    Obstacle.BAD_VALUE: "the chain was made from a bad value",
    Obstacle.FAILING_SWAP: "a swap never succeeds",
    Obstacle.NEVER_MEET: "the inputs of a step can never arrive within its cut-off",
    Obstacle.ONE_MEMORY: "a swap needs 2 memories at its node",
    Obstacle.UNENTANGLED: "a segment's pairs are not entangled",
    Obstacle.INPUT: "one of the chain's parts delivers nothing",
}
_CAUSES = {Obstacle.DECAY: "decay", Obstacle.NOISE: "gate noise", Obstacle.MEMORIES: "too few memories"}


def has_recipe(obstacle: int) -> bool:
    return obstacle not in _WITHOUT_CHAIN


def explanation(obstacle: int) -> str:
    if not has_recipe(obstacle):
        return _WITHOUT_CHAIN[Obstacle(obstacle)]
    causes = [text for cause, text in _CAUSES.items() if obstacle & cause]
    if len(causes) < 2:
        return f"it is limited by {causes[0] if causes else 'the depth of the search'}"
    remedy = "all must improve" if obstacle & Obstacle.ALL_OF else "removing any one would do"
    return f"it is limited by {' and '.join(causes)} ({remedy})"
