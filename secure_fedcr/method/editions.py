"""What a log's format decides about the method. An audit derives every request again, so old formats must stay."""

from typing import NamedTuple


class Edition(NamedTuple):
    margin: int  # how many more patients the gate asks, of each site, for a group that subdivides an opened one
    end_windows: bool  # the gate also tests stretches from either end of the time axis, beside the tree's nodes


EDITIONS = {
    1: Edition(margin=0, end_windows=True),
    2: Edition(margin=1, end_windows=False),
}
