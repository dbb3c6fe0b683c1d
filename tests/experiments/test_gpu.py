"""The parts of the command for a GPU that need no CUDA compiler."""

from collections import Counter

import numpy as np

import jaxpur as jp
from experiments.gpu import card, model
from experiments.gpu.program import Program

# A loop that waits for the host, round a branch and a loop of three turns.
TEXT = """HloModule example

FileNames
1 "a.py"

FileLocations
1 {file_name_id=1 function_name_id=1 line=10 end_line=12}
2 {file_name_id=1 function_name_id=1 line=20 end_line=20}
3 {file_name_id=1 function_name_id=1 line=30 end_line=30}

StackFrames
1 {file_location_id=1 parent_frame_id=1}
2 {file_location_id=2 parent_frame_id=2}
3 {file_location_id=3 parent_frame_id=2}

%row_in_place (table: f64[9,100], source: f64[50,100], at: s64[]) -> f64[9,100] {
  %table = f64[9,100]{1,0} parameter(0)
  %source = f64[50,100]{1,0} parameter(1)
  %at = s64[] parameter(2)
  %row = f64[1,100]{1,0} dynamic-slice(%source, %at, %at), dynamic_slice_sizes={1,100}
  ROOT %new = f64[9,100]{1,0} dynamic-update-slice(%table, %row, %at, %at)
}

%nothing (x: f64[100]) -> f64[100] {
  ROOT %x = f64[100]{0} parameter(0)
}

%copying (x: f64[100]) -> f64[100] {
  %x = f64[100]{0} parameter(0)
  ROOT %y = f64[100]{0} copy(%x)
}

%turn (x: f64[100]) -> f64[100] {
  %x = f64[100]{0} parameter(0)
  %y = f64[100]{0} conditional(%x), true_computation=%copying, false_computation=%nothing, stack_frame_id=2
  ROOT %z = f64[100]{0} while(%y), body=%copying, stack_frame_id=3, {"known_trip_count":{"n":"3"}}
}

ENTRY %main (x: f64[100]) -> f64[100] {
  %x = f64[100]{0} parameter(0)
  %y = (f64[9,100]{1,0}) fusion(%x), kind=kLoop, calls=%row_in_place
  ROOT %z = f64[100]{0} while(%x), condition=%copying, body=%turn, stack_frame_id=1
}
"""


def test_the_work_of_a_program_is_counted_turn_by_turn():
    program, loop = Program(TEXT), (("a.py", 10),)
    branch, counted = (*loop, ("a.py", 20)), (*loop, ("a.py", 30))
    assert program.counts() == {"launches": 4, "loops": 1, "branches": 1}
    assert model.work_by_place(program, Counter({loop: 5, branch: 2})) == {
        # A row is read from the source, and the table's own is read and written.
        (): Counter(launches=1, bytes=3 * 800 + 8),
        loop: Counter(launches=6, waits=6, bytes=6 * 1600),
        branch: Counter(launches=2, waits=5, bytes=2 * 1600),
        counted: Counter(launches=15, bytes=15 * 1600),
    }


def test_a_chunk_is_as_wide_as_the_card_allows(on_numpy):
    menu = jp.dejmps(jp.werner(np.full(600, 0.8)), rounds=2)
    (chunk,) = card.chunks_of(lambda: jp.max_rate(menu, 0.9))
    assert (chunk.name, chunk.width) == ("max_rate", 512)
    assert 512 * 4096 < chunk.estimate < card.MEMORY / 4
