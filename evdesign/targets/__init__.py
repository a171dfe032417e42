"""Ready-made targets: frequency responses, and operators that are not functions of the shift.

A band includes its edges, up to rounding. Complex frequencies fall in a band by their modulus.
"""

from evdesign.targets._bands import Bands, bands
from evdesign.targets._operators import Consensus, LowRank, beamformer, consensus, low_rank, wiener
from evdesign.targets._responses import (
    Response,
    bandpass,
    exponential,
    heat,
    highpass,
    lowpass,
    tabulated,
    tikhonov,
)

__all__ = [
    "Bands", "Consensus", "LowRank", "Response", "bandpass", "bands", "beamformer", "consensus",
    "exponential", "heat", "highpass", "low_rank", "lowpass", "tabulated", "tikhonov", "wiener",
]  # fmt: skip
