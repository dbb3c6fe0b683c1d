import numpy as np
import pytest

import jaxpur as jp
from tests.codes import streams

RAW_PAIRS = 2_000_000


def nested(link, codes):
    for stabilizers in codes:
        link = jp.code(link, stabilizers)
    return link


def drawn(link, random):
    return random.choice(4, RAW_PAIRS, p=[link.phi_plus, link.psi_plus, link.phi_minus, link.psi_minus])


@pytest.mark.parametrize(
    ("link", "codes"),
    [
        (jp.dephasing(0.25), ["XXXX", "XXXX", "XXX"]),
        (jp.pauli(0.08, 0.01, 0.05), ["ZZZ", "XX", "YYY"]),
        (jp.pauli(0.02, 0.03, 0.1), ["XXXI IIXX", "ZZZ", "XXX"]),
    ],
)
def test_three_levels_deliver_their_numbers_when_the_name_is_followed(link, codes):
    random, menu = np.random.default_rng(0), nested(link, codes)
    outputs = streams.follow(menu.names[0], drawn(link, random), random)
    error = 1 - menu.fidelity[0]
    # Errors come in groups, of at most as many as there are streams: 18.
    assert np.mean(outputs > 0) == pytest.approx(error, abs=4 * np.sqrt(18 * error / len(outputs)))
    assert RAW_PAIRS / len(outputs) == pytest.approx(menu.cost[0], rel=0.02)


def test_pairs_from_different_blocks_alone_would_not_do():
    random, link, codes = np.random.default_rng(0), jp.dephasing(0.1), ["XXXX", "XXXX", "XXX"]
    first = random.permuted(streams.run_blocks(("XXXX",), drawn(link, random).reshape(-1, 4)), axis=1)
    # Four blocks feed three, and those three feed the last code. No two inputs come from one block.
    groups = first[: len(first) // 4 * 4].reshape(-1, 4, 3).swapaxes(1, 2)
    groups = groups[(groups.sum(axis=2) % 4 == 0).all(axis=1)]
    second = streams.run_blocks(("XXXX",), groups.reshape(-1, 4)).reshape(-1, 3, 3)
    outputs = streams.run_blocks(("XXX",), second.swapaxes(1, 2).reshape(-1, 3))
    assert np.mean(outputs > 0) > 10 * (1 - nested(link, codes).fidelity[0])


def test_a_name_gives_the_rule_once_and_only_after_a_block():
    link = jp.werner(0.9)
    for codes, count in ((["ZZ", "ZZZ"], 0), (["ZZZ", "XX"], 1), (["ZZZ", "XX", "ZZ", "XXX"], 1)):
        assert nested(link, codes).names[0].count(streams.RULE[0]) == count
    assert streams.RULE[0] in jp.hashing(jp.code(link, "ZZZ")).names[0]
