"""The codes that the search tries, as tables that hold them all side by side."""

import functools
from typing import NamedTuple

import numpy as np

from jaxpur._codes.block import Block, block_of, hadamard, log_gate_survival
from jaxpur._codes.stabilizers import Stabilizers, output_count, pair_count
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, xp

_PARITY_CHECKS = ["Z" * n for n in (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 26, 32)]
_TWO_CHECKS = [f"{'X' * n} {'Z' * n}" for n in (4, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32)]
_KNOWN = [
    "XZZXI IXZZX XIXZZ ZXIXZ",  # The five-qubit code.
    "XXXXXXXX ZZZZZZZZ IXIXYZYZ IXZYIXZY IYXZXZIY",  # Gottesman's [[8, 3, 3]].
    # Hamming codes and their kin, for pairs with one kind of error.
    "ZZZZII IIZZZZ",
    "ZZZZZZIII IIIZZZZZZ",
    "ZZZZIII ZZIIZZI ZIZIZIZ",
    "ZZZZZZIIIII ZZZIIIZZZII ZIIZZIZZIZI IZIZIZZIZIZ",
    "ZZZZZZZZIIIIIII ZZZZIIIIZZZZIII ZZIIZZIIZZIIZZI ZIZIZIZIZIZIZIZ",
]
# From experiments/find_codes.py.
_ANNEALED = [
    # Two checks whose axes differ from pair to pair, so that two of the likeliest error seldom cancel.
    "YXZZ ZZXX",
    "ZZYX YXXY",
    "YZYZ XYZY",
    "ZYYXZ XZXIX",
    "ZXZXYX YYXZZZ",
    "ZXZXYXZX XZXZZZXY",
    "XZZYYZXZYZYY YYYXZYYXXYXZ",
    "YZYZXYXYZZYXXXYZ XYZXZZYZXYZYYZZX",
    # More checks.
    "YYYI YZZZ ZXYX",
    "YZZYII IYZXYY ZZXIXX",
    "ZXIYXXZ XZYIXZX XIXZYYZ",
    "ZIXYXYXYZ YYZZZXZYI ZZYIIZXZX",
    "XXIZXZY XYZIZYX YZZYIIX YZYXXYI",
    "YXZIZYZI ZYZZXXIY YIIZYYYX ZYXXIZZX",
    "ZIYXZXZZ IZZYZZYI IXZXXYIY XXYZIYYI",
    "XZYXYIXIZX XYXYXIYYXI IZZIYXYXXZ YYXZYZIXIX",
    "XZZIIYIZZZXYXYXX ZZXYXXZZYXYIIZIY ZIXZIYIXXYYZZXZI YYZIZXYIYYIZYZZY",
    "XZYZYXIXIY ZYIYYZZZXX YZXIYIZXYI XIZIXZIXXZ IIXYZXYXYZ",
    "ZYIIZZIXZIZZYX IZZYZXZZXIIXYY IXYZYXIIZZZYYI YYZZXIYXYYYIYI ZYIYIXYZIZXIXX",
    "IYXZIXXYZYIYYZIY IXIXXZXXYZXZYZZZ XXIYXXYZIYYZIYIY YXXXZYXIIIZIXXXZ YIZXXZZXIXZYIIYY",
    "IZIZIYXIZZ ZZYZYIZIIX ZYZZXXYIXI YIIXXYIZYZ XZIIYZYXII IXIXIXYXXY",
    "XYYIYXZIXIZY XXZIZYYXIYXI YIYYZZIXYIZI YYYIIZXYZYII YZIXXYXYIIZZ IIIXXZZZYXYI",
    "ZZXYYZYXYXIYIZ YIXYXZIIZYIZYX ZYXIXYZYYIIZXI IYXZYXYZIZXZII IXYXIYYIXZIZXX YXYYXIIXIZZIXY",
    "YIZYZXIIIYXXXYZ IXIIXXXXZZXXYIY IIXZYZXZYIXZIYX ZYZZIXYYZYYIIIX IIZIZYZYZZZZXZX XXIIXIIYYYYZIYZ",
    "IYYXIYYZXIZXZXYY YIZIYIXXYZXXZYZZ YXYZIYIZYYIIXXZX YYYZIIYXIXXZXZII YZYXZXZYYYZZYYII XZIXYXIIYIXYXZYX",
    "IXZYIXIYZZXIZXZZYZZY IXXZXZYZIXIIXZYYYYXX ZXXZYIXXXXXZYXIZZIYI XZIZXXZIXYZXYZXIYIZY",
    "YIZZYZIXZIYXYXYXIZII YZXIYIXXYXXIIZXZXZZY YXZXIYYYXYIXIXIIXZZX IIZZYZYZYZZZIZIYZZYY "
    "YXZIIXZZZIZZXYXIXXIY XZYXXXYXXZIIZIXXIZXY",
]


class Terms(NamedTuple):
    """The terms of the library's weight enumerators. See `enumerators`."""

    monomial: np.ndarray
    column: np.ndarray  # 4 × the code + the logical operator.
    gate_counts: np.ndarray
    readout_counts: np.ndarray
    factor: np.ndarray


class Library(NamedTuple):
    codes: tuple[Stabilizers, ...]
    pairs: np.ndarray  # (C,)
    blocks: Block  # Padded to one size, along a first axis.
    exponents: np.ndarray  # (3, monomials)
    terms: Terms


@functools.cache
def codes_up_to(max_pairs: int) -> tuple[Stabilizers, ...]:
    codes = (tuple(text.split()) for text in (*_PARITY_CHECKS, *_TWO_CHECKS, *_KNOWN, *_ANNEALED))
    return tuple(sorted((code for code in codes if pair_count(code) <= max_pairs), key=pair_count))


@functools.cache
def library(max_pairs: int) -> Library:
    codes = codes_up_to(max_pairs)
    blocks, pairs = [block_of(code) for code in codes], np.array([pair_count(code) for code in codes])
    outputs, size = max(map(output_count, codes)), max(block.gate_counts.shape[1] for block in blocks)

    def padded(block: Block) -> Block:
        spare = outputs - block.outputs
        # No error flips the spare comparisons, so their bits change no parity.
        gate_counts = np.tile(block.gate_counts, (1, size // block.gate_counts.shape[1]))
        return block._replace(
            signatures=np.pad(
                block.signatures, ((0, pairs.max() - len(block.signatures)), (0, 0), (0, spare))
            ),
            gate_counts=np.pad(gate_counts, ((0, spare), (0, 0))),
        )

    stacked = Block(*(np.stack(parts) for parts in zip(*map(padded, blocks), strict=True)))
    rows = np.concatenate([_terms(block, number) for number, block in enumerate(blocks)], axis=1)
    sizes = rows.max(axis=1) + 1
    distinct, counts = np.unique(np.ravel_multi_index(tuple(rows), sizes), return_counts=True)
    *powers, column, gate_counts, readout_counts = np.unravel_index(distinct, sizes)
    exponents, monomial = np.unique(powers, axis=1, return_inverse=True)
    factor = counts / (stacked.outputs * 2**stacked.comparisons)[column // 4]
    return Library(
        codes, pairs, stacked, exponents, Terms(monomial, column, gate_counts, readout_counts, factor)
    )


def _terms(block: Block, number: int) -> np.ndarray:
    """For each output and parity t: the powers of three correlations, the column, and the counts g and m."""
    t = np.broadcast_to(np.arange(block.gate_counts.shape[1]), block.gate_counts.shape)
    by_y, by_x = np.bitwise_count(block.signatures[:, :2, :, None] & t).swapaxes(0, 1) & 1
    powers = [(by_y + 2 * by_x == correlation).sum(axis=0) for correlation in (1, 2, 3)]
    return np.stack([*powers, 4 * number + t % 4, block.gate_counts, np.bitwise_count(t >> 2)]).reshape(6, -1)


def enumerators(codes: Library, gate_error: Array, readout_error: Array) -> Array:
    """(4 C, monomials): each code's accepted Bell weights, as polynomials in its inputs' correlations.

    By the MacWilliams identity, an output's logical operator L times the success has the mean

        2^-r Σ_s Π_pairs c(the letter of L s) (1 - gate_error)^(2 g) (1 - 2 readout_error)^(2 m)

    over the stabilizer group, where g CNOTs and m comparisons can flip L s. The weights are differences of
    these sums, so they are good to about 1e-15 only. That serves to choose.
    """
    terms = codes.terms
    gates = xp.exp(np.arange(terms.gate_counts.max() + 1.0) * log_gate_survival(gate_error))
    readouts = xp.stack(
        [(1 - 2 * readout_error) ** (2 * count) for count in range(terms.readout_counts.max() + 1)]
    )
    values = terms.factor * gates[terms.gate_counts] * readouts[terms.readout_counts]
    means = at(xp.zeros((4 * len(codes.codes), codes.exponents.shape[1])))[terms.column, terms.monomial].add(
        values
    )
    return xp.einsum("el,clm->ecm", hadamard(4) / 4, means.reshape(len(codes.codes), 4, -1)).reshape(
        means.shape
    )


def accepted_weights(codes: Library, polynomials: Array, states: Array) -> Array:
    """(4, C, S): an output's Bell weights times the success, for each code on (4, S) `states`."""
    correlations = hadamard(4)[1:] @ states
    powers = xp.ones_like(correlations)[:, None]
    while powers.shape[1] <= codes.exponents.max():
        powers = xp.concatenate([powers, powers * (powers[:, -1] * correlations)[:, None]], axis=1)
    first, second, third = (powers[axis][exponents] for axis, exponents in enumerate(codes.exponents))
    return (polynomials @ (first * second * third)).reshape(4, len(codes.codes), -1)
