"""Finding ids, against a dict."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skrank import TraceNormRecommender
from skrank._data.id_index import IdIndex, convert_ids, number_ids

EDGES = [0, 2**7, 2**8, 2**24, 2**31, 2**32, 2**53, 2**63, 2**64]
NUMBERS = [sign * edge + step for edge in EDGES for sign in (1, -1) for step in (-1, 0, 1)]
CELLS = [*NUMBERS, 0.5, "1", "10", "100", b"1", (1, 2)]
DTYPES = ["?", "i1", "u1", "i4", "u4", "i8", "u8", "f4", "f8", "U1", "U3", "S1", "O"]


def held_by(dtype):
    objects = np.fromiter(CELLS, object)
    converted, exact = convert_ids(objects, np.dtype(dtype))
    assert converted[exact].tolist() == objects[exact].tolist()
    return converted[exact]


@st.composite
def id_arrays(draw):
    pool = held_by(draw(st.sampled_from(DTYPES)))
    return pool[draw(st.lists(st.integers(0, len(pool) - 1), min_size=1, max_size=30))]


@settings(max_examples=300)
@given(id_arrays(), id_arrays(), st.integers(1, 30), st.booleans())
def test_ids_match_exactly_when_python_calls_them_equal(ids, query, first, backwards):
    known, positions = number_ids(ids)
    assert known[positions].tolist() == ids.tolist()
    assert len(known) == len(set(ids.tolist()))
    known = known[::-1] if backwards else known
    index = IdIndex(known[:first])
    index.append(known[first:])
    wanted = {cell: position for position, cell in enumerate(known.tolist())}
    assert index.locate(query).tolist() == [wanted.get(cell, -1) for cell in query.tolist()]


@pytest.mark.filterwarnings("ignore:No id in")
@pytest.mark.parametrize("dtype", ["i4", "u8", "f8", "U5", "O", "M8[D]"])
def test_one_row_needs_no_pass_over_the_users(dtype):
    """Any pass would convert, copy or hash them, and so take memory."""
    users = np.arange(50_000).astype(dtype)
    model = TraceNormRecommender(trace_bound=0).fit(
        np.column_stack([users, users[:1].repeat(len(users))]), np.arange(50_000.0)
    )
    queries = [[[user, users[0]]] for user in (users[7], -1, 0.5, 2**70, "a long name")]
    queries += [np.array([[10**6, 9]], kind) for kind in ("i8", "f4", "U9", dtype)]
    for query in queries:
        tracemalloc.start()
        model.predict(query)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < len(users)
