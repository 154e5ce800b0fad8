"""Faults of Ticklane that the generator steers around. Once one is mended, remove it here and where it is used.

AVOID names the only ones to avoid, so an empty AVOID shows them all.
"""

import os

FAULTS = {
    "as_of_zeros": "For ASOF JOIN, the times 0.0 and -0.0 do not tie.",
}


def avoids(fault):
    assert fault in FAULTS, fault
    return fault in os.environ.get("AVOID", fault).split(",")
