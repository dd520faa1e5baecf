"""The files that a run's steps leave for each other."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from symfd_dask.pipeline.job import _from_bytes, _to_bytes

columns = arrays(st.sampled_from(["?", "u1", "i4", "i8", "f4", "f8"]), array_shapes(min_side=0))


@given(st.dictionaries(st.text(), columns | columns.map(np.transpose)))
def test_arrays_come_back_as_they_were_and_as_kernels_take_them(saved):
    loaded = _from_bytes(_to_bytes(saved))
    assert list(loaded) == list(saved)
    for name, values in loaded.items():
        np.testing.assert_array_equal(values, saved[name], strict=True)
        assert values.flags.writeable and values.flags.aligned and values.flags.c_contiguous
