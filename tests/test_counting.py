import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from mrci.counting import factorize, tally

WHOLE = st.lists(st.integers(-6, 6), max_size=30)
ODD = st.lists(st.sampled_from([0.5, -0.0, 1e-20, 2.0**53, -1e300, 1e300, np.inf]), max_size=2)


@settings(max_examples=200)
@given(whole=WHOLE, odd=ODD, origin=st.sampled_from([0, -(10**9), 2**53]), gap=st.booleans())
def test_counting_agrees_with_sorting(whole, odd, origin, gap):
    integers = np.array(whole, dtype=np.int64) + origin
    for values in (integers, np.append(integers, odd)):
        np.testing.assert_equal(tally(values), np.unique(values, return_counts=True))
        own = np.append(values, np.nan) if gap else values
        np.testing.assert_equal(factorize(own), pd.factorize(own, sort=True))
